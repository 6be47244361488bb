"""The contract of `Link` and `Endpoint`, which every driver must keep."""

import asyncio
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import pytest_asyncio

from edgetune.plc.config_issues import ConfigError
from edgetune.plc.controllers.controller import member_of
from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.datatypes import DataType
from edgetune.plc.links.endpoints import DRIVERS
from edgetune.plc.links.link import LinkDown, Outcome
from tests.plc.links.devices import opcua_plc, until
from tests.plc.links.rigs import LOCKED, MISSING, RIGS, SERVED, TAGS

# One OPC UA server for all: it takes a second to build its address space.
pytestmark = pytest.mark.asyncio(loop_scope="module")
every_link = pytest.mark.parametrize("rig", RIGS, indirect=True)
every_driver = pytest.mark.parametrize("rig", SERVED, indirect=True)

NEVER = math.inf
SHORT = 0.3  # s, a timeout that a test means to run out


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def opcua_server():
    async with opcua_plc() as server:
        yield server


@pytest_asyncio.fixture(loop_scope="module")
async def rig(request, tmp_path, opcua_server):
    async with RIGS[request.param](request.param.split()[0], tmp_path, opcua_server) as rig:
        yield rig
        rig.answers.set()
        for link in rig.links:
            await link.close()


def now():
    return asyncio.get_running_loop().time()


async def values(rig, link, numbers):
    return [reading.value for reading in await link.read([rig.tag(n) for n in numbers])]


async def write(rig, link, number, value=1, deadline=NEVER):
    (receipt,) = await link.write([(rig.tag(number), value)], deadline)
    return receipt


async def assert_down(rig, link, reason):
    """Every call fails, and none reaches the PLC."""
    before = len(rig.reads), len(rig.writes)
    for tags in ([rig.tag(0)], []):
        with pytest.raises(LinkDown, match=reason):
            await link.read(tags)
    assert (await write(rig, link, 0)).unsent
    assert await link.writable(rig.tag(0)) is None
    await asyncio.sleep(0.05)
    assert (len(rig.reads), len(rig.writes)) == before


async def test_every_registered_scheme_is_in_the_suite():
    assert DRIVERS.keys() <= SERVED.keys()


@every_driver
async def test_a_table_parses_to_equal_endpoints_and_tags_in_any_thread(rig):
    endpoint, tag = rig.endpoint(), rig.tag(0)
    with ThreadPoolExecutor(4) as threads:
        again = list(threads.map(lambda _: (rig.endpoint(), rig.tag(0)), range(16)))

    assert set(again) == {(endpoint, tag)}
    assert endpoint != rig.endpoint(timeout=3)
    assert endpoint.device == rig.endpoint(timeout=3).device != rig.endpoint(url=rig.absent).device
    assert {pickle.loads(pickle.dumps(tag))} == {tag}
    assert len({str(rig.tag(number)) for number in TAGS}) == len(TAGS)
    driver = DRIVERS[endpoint.url.partition("://")[0]]
    assert (endpoint.protocol, endpoint.capabilities) == (driver.protocol, driver.capabilities)
    assert driver.tag_checker(rig.table | {"timeout": "faulty"})(rig.spec(0)) == tag


@every_link
async def test_readings_come_in_the_order_asked(rig):
    link = await rig.connect()
    for numbers in ([5, 0, 7, 0, 2], [5, 7, 0, 0, 2], [3]) * 2:
        assert await values(rig, link, numbers) == [100 + number for number in numbers]


@every_link
async def test_a_list_of_tags_is_read_as_it_now_stands(rig):
    link, tags = await rig.connect(), [rig.tag(number) for number in (0, 1, 2)]
    await link.read(tags)
    await write(rig, link, 2, 9)
    assert [reading.value for reading in await link.read(tags)] == [100, 101, 9]
    tags[1] = rig.tag(5)
    assert [reading.value for reading in await link.read(tags)] == [100, 105, 9]


@every_link
async def test_a_bad_tag_is_a_fault_of_that_tag_alone(rig):
    link, tags = await rig.connect(), [rig.tag(number) for number in (1, MISSING, 2)]
    for _ in range(2):
        first, missing, last = await link.read(tags)
        assert (first, last) == ((101, None), (102, None))
        assert missing.fault
        assert math.isnan(missing.value)


@every_link
async def test_calls_without_tags_give_nothing(rig):
    link = await rig.connect()
    assert len(await link.read([])) == 0
    assert await link.write([], NEVER) == []
    assert rig.writes == []


@every_link
async def test_each_write_has_its_own_receipt(rig):
    link = await rig.connect()
    writes = [(0, 1.5), (LOCKED, 1), (1, math.nan), (MISSING, 1), (2, 2.5), (3, math.inf)]

    receipts = await link.write([(rig.tag(number), value) for number, value in writes], NEVER)

    yes, no = Outcome.CONFIRMED, Outcome.REFUSED
    assert [receipt.outcome for receipt in receipts] == [yes, no, no, no, yes, no]
    assert [receipts[index].unsent for index in (1, 2, 5)] == [False, True, True]
    assert [number for number, _ in rig.written if number != MISSING] == [0, LOCKED, 2]
    assert await values(rig, link, range(4)) == [1.5, 101, 2.5, 103]


@every_link
async def test_a_tag_foretells_what_it_will_hold(rig):
    link = await rig.connect()
    await write(rig, link, 0, 0.1)
    assert await values(rig, link, [0]) == [rig.tag(0).stored(0.1)]
    assert rig.tag(0).stored(math.nan) is None


@every_link
async def test_asking_about_a_tag_writes_nothing(rig):
    link = await rig.connect()
    assert await link.writable(rig.tag(0)) in (True, None)
    assert await link.writable(rig.tag(MISSING)) in (False, None)
    assert await link.data_type(rig.tag(0)) in (DataType.FLOAT32, None)
    assert rig.writes == []


@every_link
async def test_nothing_is_sent_after_its_deadline(rig):
    link = await rig.connect()
    receipts = await link.write([(rig.tag(0), 1), (rig.tag(1), 1)], now() - 0.001)
    assert [receipt.unsent for receipt in receipts] == [True, True]
    assert await values(rig, link, [0, 1]) == [100, 101]
    assert rig.writes == []


@every_link
async def test_concurrent_calls_each_get_their_own_answer(rig):
    link = await rig.connect()

    async def use(number):
        for value in range(10 * number, 10 * number + 3):
            assert (await write(rig, link, number, value)).outcome is Outcome.CONFIRMED
            assert await values(rig, link, [number]) == [value]

    await asyncio.gather(*map(use, TAGS))
    assert len(rig.written) == 3 * len(TAGS)


@every_link
async def test_connect_and_close_may_be_repeated(rig):
    link = rig.link()
    await link.close()
    for _ in range(2):
        await asyncio.gather(link.connect(), link.connect())
        assert await values(rig, link, [4]) == [104]
        await asyncio.gather(link.close(), link.close())


@every_driver
async def test_a_link_is_down_until_connected_and_once_closed(rig):
    link, tasks = rig.link(), asyncio.all_tasks()
    await assert_down(rig, link, "not connected")
    await link.connect()
    await link.connect()
    await link.read([])
    await link.close()
    await assert_down(rig, link, "closed")
    assert not rig.listener or len(rig.listener.writers) == 1
    await until(lambda: asyncio.all_tasks() <= tasks)


@every_driver
async def test_an_absent_plc_is_named(rig):
    link = rig.link(rig.endpoint(url=rig.absent))
    with pytest.raises(LinkDown, match=r"cannot connect to .*(\d: .*refused|/no: no such file)"):
        await link.connect()


@every_driver
async def test_a_read_of_no_tags_finds_out_that_the_plc_is_silent(rig):
    link = await rig.connect(SHORT)
    rig.answers.clear()
    with pytest.raises(LinkDown, match=r"no answer .* within 0\.3 s"):
        await link.read([])


@every_driver
async def test_a_deadline_that_passes_in_the_queue_stops_the_write(rig):
    link = await rig.connect()
    rig.answers.clear()
    reads = [asyncio.create_task(values(rig, link, [number])) for number in TAGS]
    await until(lambda: rig.reads)
    asyncio.get_running_loop().call_later(0.1, rig.answers.set)

    assert (await write(rig, link, 0, deadline=now() + 0.05)).unsent

    assert await asyncio.gather(*reads) == [[100 + number] for number in TAGS]
    assert rig.writes == []


@every_driver
async def test_a_timeout_closes_the_link_and_nothing_is_sent_again_or_later(rig):
    link = await rig.connect(SHORT)
    rig.answers.clear()

    receipts = await asyncio.gather(*(write(rig, link, number) for number in TAGS))

    sent = [number for number in TAGS if receipts[number].outcome is Outcome.UNKNOWN]
    assert 0 < len(sent) < len(TAGS)
    assert all(receipts[number].unsent for number in TAGS if number not in sent)
    rig.answers.set()
    if rig.listener:  # a reset shows that the kernel has dropped whatever it still held
        await until(lambda: rig.listener.resets == 1)
    await until(lambda: len(rig.written) == len(sent))
    await assert_down(rig, link, "no answer")
    await rig.reconnect(link)
    assert await values(rig, link, [7]) == [107]
    assert rig.written == [(number, 1) for number in sent]


@every_driver
async def test_the_rest_of_an_unanswered_batch_is_never_sent_later(rig):
    link = await rig.connect(SHORT)
    rig.answers.clear()

    receipts = await link.write([(rig.tag(number), 1) for number in TAGS], NEVER)

    rig.answers.set()
    await rig.reconnect(link)
    await link.read([])
    assert all(receipt.unsent or receipt.outcome is Outcome.UNKNOWN for receipt in receipts)
    assert rig.written == [(number, 1) for number in TAGS if not receipts[number].unsent]


@every_driver
async def test_a_timeout_counts_from_its_own_request(rig):
    link = await rig.connect(4 * SHORT)
    await link.read([])
    await asyncio.sleep(2 * SHORT)
    rig.answers.clear()
    asked = now()
    with pytest.raises(LinkDown, match="no answer"):
        await link.read([])
    assert now() - asked >= 4 * SHORT - 0.02  # a timer may fire one tick of the clock early


@every_driver
async def test_a_lost_connection_shows_at_once_and_is_not_reopened_unasked(rig):
    link = await rig.connect()
    rig.answers.clear()
    writing = asyncio.create_task(write(rig, link, 0))
    await until(lambda: rig.writes)

    rig.hang_up()

    assert (await writing).outcome is Outcome.UNKNOWN
    rig.answers.set()
    await assert_down(rig, link, "was lost")
    assert not rig.listener or len(rig.listener.writers) == 1
    await link.close()
    if rig.endpoint().shared_line is None:  # a shared line first stays quiet for a timeout
        await link.connect()
        assert await values(rig, link, [0]) == [1]
    assert rig.written == [(0, 1)]


@every_driver
async def test_a_connection_lost_while_idle_is_not_written_to(rig):
    link = await rig.connect()
    await link.read([])
    rig.hang_up()
    await asyncio.sleep(0.05)
    assert (await write(rig, link, 0)).unsent
    await assert_down(rig, link, "was lost")
    await link.connect()
    assert await values(rig, link, [0]) == [100]


@every_driver
async def test_a_cancelled_read_leaves_its_answer_to_nobody(rig):
    link = await rig.connect()
    rig.answers.clear()
    reading = asyncio.create_task(values(rig, link, [1]))
    await until(lambda: rig.reads)
    reading.cancel()
    asyncio.get_running_loop().call_later(0.02, rig.answers.set)

    assert await values(rig, link, [2]) == [102]


@every_driver
async def test_nothing_overtakes_a_cancelled_write_and_one_still_queued_is_never_sent(rig):
    link = await rig.connect()
    rig.answers.clear()
    sent = asyncio.create_task(write(rig, link, 0, 5))
    await until(lambda: rig.writes)
    sent.cancel()
    await asyncio.wait([sent])
    queued = asyncio.create_task(write(rig, link, 1))
    await asyncio.sleep(0.02)
    queued.cancel()
    asyncio.get_running_loop().call_later(0.1, rig.answers.set)

    assert (await write(rig, link, 0, 6, now() + 0.05)).unsent

    assert await values(rig, link, [0]) == [5]
    assert rig.written == [(0, 5)]


@every_driver
async def test_a_cancelled_write_that_is_never_answered_still_closes_the_link(rig):
    link = await rig.connect(SHORT)
    rig.answers.clear()
    writing = asyncio.create_task(write(rig, link, 0))
    await until(lambda: rig.writes)
    writing.cancel()
    await asyncio.sleep(1.5 * SHORT)
    await assert_down(rig, link, "no answer")


@every_driver
async def test_closing_on_a_silent_plc_ends_every_call_and_does_not_raise(rig):
    link = await rig.connect(4 * SHORT)
    rig.answers.clear()
    writing = asyncio.create_task(write(rig, link, 0))
    await until(lambda: rig.writes)

    await link.close()

    assert (await writing).outcome is Outcome.UNKNOWN


@every_driver
async def test_the_declared_batching_is_what_the_server_sees(rig):
    link, declared = await rig.connect(), rig.endpoint().capabilities

    await link.read([rig.tag(number) for number in TAGS])
    assert (len(rig.reads) == 1) == declared.batched_reads

    await link.write([(rig.tag(number), 1) for number in TAGS], NEVER)
    assert len(rig.writes) == (1 if declared.batched_writes else len(TAGS))


@every_driver
async def test_the_declared_addressing_is_what_the_driver_parses(rig):
    def parses(spec):
        try:
            return rig.endpoint().tag(spec) is not None
        except ConfigError:
            return False

    declared = rig.endpoint().capabilities
    assert parses(member_of(str(rig.spec(0)), "Retain.Gain")) == declared.named_tags
    assert parses(load_profiles()["eurotherm-3200"].tags["pv"]) == declared.register_maps
