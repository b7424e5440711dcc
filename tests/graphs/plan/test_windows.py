import dask.array as da
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import damage

from scanmend.graphs.plan.damage_map import in_cells, map_damage
from scanmend.graphs.plan.planner import Planner, plan_windows
from scanmend.rect import Rect


def windows_of(mask, tile=128):
    return plan_windows(map_damage(da.from_array(mask, 300)), tile=tile, context=64)


@given(st.integers(1, 90), st.integers(1, 90))
def test_the_damage_map_counts_each_cell_whatever_the_chunks(rows, columns):
    mask = damage(70, 90)
    expected = [[mask[y : y + 32, x : x + 32].sum() for x in (0, 32, 64)] for y in (0, 32, 64)]
    assert np.array_equal(map_damage(da.from_array(mask, (rows + 5, columns + 5))).counts, expected)


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*[st.integers(0, 599)] * 2, st.integers(1, 200), st.integers(1, 600), st.booleans()), max_size=9)
)
def test_each_damaged_pixel_has_one_owner_who_waits_only_for_earlier_waves(boxes):
    mask = np.zeros((600, 601), bool)
    for top, left, thickness, length, upright in boxes:
        (mask.T if upright else mask)[top : top + thickness, left : left + length] = True
    owners, seen = np.zeros(mask.shape, int), set()
    for plan in windows_of(mask):
        if plan.key.scale == 1:
            owners[plan.rect.slices] += in_cells(plan.owned, plan.rect)
        assert {*plan.after, *plan.coarser} <= seen and bool(plan.coarser) == plan.key.refined
        seen.add(plan.key)
    assert (owners[mask] == 1).all()


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(0, 299), st.integers(0, 3999), st.integers(1, 300), st.integers(1, 900)), max_size=9
    ),
    st.integers(0, 3800),
)
def test_a_window_is_the_same_whichever_part_it_is_planned_for(boxes, left):
    mask = np.zeros((300, 4000), bool)
    for top, start, height, width in boxes:
        mask[top : top + height, start : start + width] = True
    whole, part = {plan.key: plan for plan in windows_of(mask, tile=64)}, Rect(0, left, 300, left + 200)
    found = Planner(map_damage(da.from_array(mask, 1000)), 64, 64).windows(part)
    assert {key for key, plan in whole.items() if key.scale == 1 and plan.extent.overlaps(part)} <= set(found)
    for key, plan in found.items():
        assert all(np.array_equal(value, getattr(whole[key], name)) for name, value in vars(plan).items())


def test_damage_that_fits_a_window_is_owned_whole():
    mask = np.zeros((400, 400), bool)
    mask[110:150, 110:150] = True  # over the corner of four tiles
    assert len(windows_of(mask)) == 1


def test_specks_are_batched_by_area():
    mask = np.zeros((1024, 1024), bool)
    mask[::64, ::64] = True
    plans = windows_of(mask, tile=512)
    assert len(plans) == 4 and not any(plan.after for plan in plans)


def test_a_long_scratch_is_no_serial_chain():
    y, x = np.mgrid[:2000, :2000]
    chain = {}
    for plan in windows_of(abs(y - 0.9 * x) < 3):
        chain[plan.key] = 1 + max((chain[tile] for tile in plan.after), default=0)
    assert len(chain) > 20 and 2 <= max(chain.values()) <= 4
