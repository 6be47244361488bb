import pytest

from edgetune.plc.links.endpoints import parse_endpoint


@pytest.fixture
async def open_link(tmp_path):
    """Gives a connected link for a `[plcs.*]` table, and its way to parse tags."""
    links = []

    async def open_link(**table):
        endpoint = parse_endpoint({"timeout": 30} | table, tmp_path, tmp_path)
        links.append(link := endpoint.link())
        await link.connect()
        return link, endpoint.tag

    yield open_link
    for link in links:
        await link.close()
