from edgetune.plc.links.plan_cache import PlanCache


def test_a_list_in_use_keeps_its_plan_while_old_ones_are_dropped():
    made = []
    cache = PlanCache(lambda tags: made.append(tags) or len(made))
    tags = [object() for _ in range(1000)]
    polled, first = cache.get(tags), cache.get(tags[1:])

    for start in range(2, 100):
        cache.get(tags[start:])
        assert cache.get(list(tags)) == polled

    assert len(made) == 100
    assert cache.get(tags[1:]) != first


def test_many_short_lists_are_all_kept():
    cache = PlanCache(lambda tags: object())
    loops = [[object() for _ in range(12)] for _ in range(200)]
    assert [cache.get(tags) for tags in loops] == [cache.get(tags) for tags in loops]
