"""placeholder until measured"""

from collections.abc import Collection

from edgetune.service.config.settings import ServiceSettings
from edgetune.service.jobs.supervisor import LoopSupervisor


def overload(
    candidate: LoopSupervisor, supervisors: Collection[LoopSupervisor], settings: ServiceSettings
) -> str | None:
    tests = [each for each in supervisors if each.is_tested or each.analysis]
    if len(tests) >= (settings.max_jobs or 1e9):
        return f"{len(tests)} tests are running, which is service.max_jobs"
    sampled = [each for each in supervisors if each is candidate or each.task or each.reserved]
    rate = round(sum(1 / each.loop.settings.sample_time for each in sampled), 3)
    if rate > (settings.max_sample_rate or 1e9):
        return (
            f"with this test {rate:g} samples a second would be due, and "
            f"service.max_sample_rate is {settings.max_sample_rate:g}"
        )
    if any(each.connection.own_lateness > 0.25 for each in sampled):
        return "the computer is overloaded: running tests are already being sampled late"
    if (connection := candidate.connection).lateness > 0.25:
        return f"the PLC {connection.name} answers too slowly for the tests that are running on it"
    return None
