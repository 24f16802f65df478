"""Conflicts and repairs, on oracles that are made of plain sets."""

from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st

from relaxation.search.conflicts import ConflictSearch
from relaxation.search.knowledge import Knowledge, Outcome, Reply
from relaxation.search.repairs import MOST_COMBINATIONS, RepairSearch

LIMITS = list(range(9))
SETS = st.frozensets(st.sampled_from(LIMITS), min_size=1, max_size=4)
CONFLICTS = st.lists(SETS, min_size=1, max_size=4)


def oracle(conflicts, hint=frozenset(), unknown=(), asked=None):
    def check(kept):
        if asked is not None:
            asked.append(kept)
        if kept in unknown:
            return Reply(Outcome.UNKNOWN)
        if any(each <= kept for each in conflicts):
            return Reply(Outcome.FAILS, hint & kept)
        return Reply(Outcome.HOLDS, kept)

    return Knowledge(check)


def repair_search(search, movable=LIMITS):
    def attempt(moved):
        reply = search.knowledge.check(frozenset(LIMITS) - moved)
        return Reply(Outcome.HOLDS, moved) if reply.outcome is Outcome.HOLDS else reply

    return RepairSearch(search, movable, attempt)


@given(CONFLICTS, SETS)
def test_every_conflict_is_irreducible_whatever_the_multipliers_suggest(conflicts, hint):
    search = ConflictSearch(LIMITS, oracle(conflicts, hint))
    search.find_disjoint()
    smallest = {each for each in conflicts if not any(other < each for other in conflicts)}
    assert search.cores
    assert all(core.minimal and core.limits in smallest for core in search.cores)


@given(CONFLICTS, st.frozensets(st.sampled_from(LIMITS), max_size=3))
def test_repairs_are_the_smallest_hitting_sets(conflicts, hard):
    movable = [each for each in LIMITS if each not in hard]
    search = ConflictSearch(LIMITS, oracle(conflicts))
    search.find_disjoint()
    repairs = repair_search(search, movable)
    repairs.find_all()
    by_size = (
        {
            frozenset(each)
            for each in combinations(movable, size)
            if all(set(each) & c for c in conflicts)
        }
        for size in range(1, 5)
    )
    wanted = next(filter(None, by_size), set())
    if repairs.is_complete:
        assert set(repairs.found) == wanted
    else:
        assert set(repairs.found) <= wanted and len(repairs.found) == MOST_COMBINATIONS


@given(CONFLICTS, st.lists(st.frozensets(st.sampled_from(LIMITS), max_size=8), max_size=40))
def test_an_unknown_is_never_read_as_infeasible(conflicts, unknown):
    unknown += [each - {min(each)} for each in conflicts]
    search = ConflictSearch(LIMITS, oracle(conflicts, unknown=unknown))
    search.find_disjoint()
    for core in search.cores:
        assert any(each <= core.limits for each in conflicts)
        assert not core.minimal or not any(each < core.limits for each in conflicts)


def test_an_undecided_repair_leaves_the_list_incomplete():
    search = ConflictSearch(LIMITS, oracle([frozenset({1, 2})], unknown=[frozenset(LIMITS) - {2}]))
    search.find_disjoint()
    repairs = repair_search(search)
    repairs.find_all()
    assert (repairs.found, repairs.is_complete) == ([frozenset({1})], False)


def test_a_later_plan_overturns_a_conflict():
    search = ConflictSearch(LIMITS, oracle([frozenset({1, 2})]))
    search.find_disjoint()
    search.knowledge.note(frozenset(), Reply(Outcome.HOLDS, frozenset({1, 2, 3})))
    assert search.cores == []


def test_a_small_conflict_among_many_limits_takes_few_questions():
    asked = []
    search = ConflictSearch(range(1000), oracle([frozenset({17, 803})], asked=asked))
    assert search.extract(frozenset(range(1000))).limits == {17, 803}
    assert len(asked) == len(set(asked)) < 50


def test_a_core_that_its_challenge_refutes_is_replaced():
    true, false = frozenset({1, 2, 3}), frozenset({1, 2})

    def check(kept):
        return Reply(Outcome.FAILS, false) if false <= kept else Reply(Outcome.HOLDS, kept)

    def challenge(core):
        if not true <= core:
            knowledge.note(core, Reply(Outcome.HOLDS, frozenset(LIMITS) - {3}))

    knowledge = Knowledge(check)
    search = ConflictSearch(LIMITS, knowledge, challenge=challenge)
    search.find_disjoint()
    assert [core.limits for core in search.cores] == [true]
