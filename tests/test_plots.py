import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import qjax as qj


@pytest.fixture(autouse=True)
def _figures_closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    return qj.sweep(arrival_rate=[3, 4], service_mean=1, servers=range(4, 9), capacity=range(8, 30))


def test_a_curve_has_a_line_for_each_other_value_and_a_log_axis(table):
    ax = qj.plots.curve(table[table.servers == 5], "capacity", "loss_probability")
    assert (ax.get_xlabel(), ax.get_yscale()) == ("capacity", "log")
    assert len({(line.get_linestyle(), line.get_marker()) for line in ax.lines}) == 2


def test_a_heat_map_marks_what_dimension_finds(table):
    with pytest.warns(qj.QjaxWarning, match="waiting_room"):
        design = qj.dimension(qj.exponential(rate=4), qj.exponential(mean=1), max_loss=1e-3, server_cost=5, slot_cost=1)
    ax = qj.plots.heatmap(table[table.arrival_rate == 4], target=1e-3, server_cost=5, slot_cost=1)
    assert ax.lines[-1].get_xydata().tolist() == [[design.servers, design.capacity]]
    with pytest.raises(ValueError, match="arrival_rate"):
        qj.plots.heatmap(table)


def test_distributions_and_labels_that_look_like_formulas():
    solution = qj.solve(qj.Queue(qj.exponential(rate=0.5), qj.exponential(mean=1), 1))
    n, shares = qj.plots.queue_length(solution).lines[0].get_data()
    np.testing.assert_allclose(shares, 0.5 ** (n + 1))
    ax = qj.plots.wait({r"$\nothing$": solution})
    ax.figure.canvas.draw()
    t, tail = ax.lines[0].get_data()
    np.testing.assert_allclose(tail, 0.5 * np.exp(-t / 2))


@pytest.mark.parametrize(
    "options",
    [
        ("--x", "capacity", "--where", "servers=5"),
        ("--target", 1e-3),
        ("--kind", "wait", "--where", "servers=5", "--where", "capacity=9"),
    ],
)
def test_the_command_draws_a_saved_result(cli, table, tmp_path, options):
    table.to_csv(tmp_path / "result.csv", index=False)
    assert (
        cli("plot", tmp_path / "result.csv", "--where", "arrival_rate=4", *options, "-o", tmp_path / "plot.png")[0] == 0
    )
    coloured = np.ptp(pyplot.imread(tmp_path / "plot.png")[..., :3], axis=-1) > 0.2  # axes and text are grey
    assert coloured.sum() > 1000


def test_a_schedule_has_a_title_and_the_names_of_its_days():
    starts = [f"{day} {hour}:00" for day in ("Mon", "Tue", "Wed") for hour in range(8, 12)]
    plan = qj.schedule(
        pd.DataFrame({"start": starts, "calls": 40, "aht": 300}), shift_lengths="2h", service_level=(0.8, 20)
    )
    lower = qj.plots.schedule(plan, target=0.8)
    upper = lower.figure.axes[1]
    assert upper.get_title().startswith("Schedule")
    assert [text.get_text() for text in upper.get_legend().get_texts()] == ["required", "at work"]
    assert [text.get_text() for text in lower.get_xticklabels()] == ["Tuesday", "Wednesday"]
    drawn = lower.patches[0].get_data().values
    assert drawn[~np.isnan(drawn)].tolist() == plan.intervals.service_level.tolist()


def test_a_heat_map_takes_any_two_columns():
    table = pd.MultiIndex.from_product(
        [[0.5, 0.7, 0.9], ["gamma", "weibull"]], names=["load", "service_family"]
    ).to_frame(False)
    ax = qj.plots.heatmap(
        table.assign(mean_wait=np.arange(6.0)), "mean_wait", axes=("load", "service_family"), target=2.5
    )
    assert (ax.get_xlabel(), [text.get_text() for text in ax.get_yticklabels()]) == ("load", ["gamma", "weibull"])
    assert ax.collections[0].get_array().tolist() == [[0, 2, 4], [1, 3, 5]]
    with pytest.raises(ValueError, match="two different columns"):
        qj.plots.heatmap(table, axes="load")


def test_no_system_is_named_the_cheapest_among_different_traffics():
    table = qj.sweep(load=0.7, service_mean=1, servers=[2, 3, 4], capacity=[10, 20, 40])
    with pytest.warns(qj.QjaxWarning, match="a load is per server"):
        ax = qj.plots.heatmap(table, target=1e-3)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["target 0.001"]


def test_a_cheapest_system_that_relies_on_abandonment_says_so():
    table = qj.sweep(arrival_rate=4, service_mean=1, servers=[2, 3, 4], capacity=[10, 20, 40], patience=1)
    with pytest.warns(qj.QjaxWarning, match=r"5\d.\d% of the arrivals give up"):
        qj.plots.heatmap(table, target=1e-3)
