import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import QUADROTOR, wrapped

from rpofsf_gym import plots


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def episode():
    return plots.record(wrapped(), lambda estimate: [3.0], steps=40)


def test_a_recording_is_consistent(episode):
    assert episode.states.shape == (41, 2) and episode.applied.shape == (40, 1)
    assert (episode.intervened == (episode.applied != episode.proposed)[:, 0]).all()
    for boxes in (episode.enclosures[1:], np.array([tube[1] for tube in episode.tubes])):
        assert (boxes[:, 0] <= episode.states[1:]).all() and (
            episode.states[1:] <= boxes[:, 1]
        ).all()


def test_figures_draw_the_recorded_data(episode, tmp_path):
    (plane,) = plots.phase_plane(episode, tubes=[5]).axes
    assert len(plane.patches) == 1 + len(episode.tubes[5])
    assert np.array_equal(plane.lines[-2].get_xydata(), episode.states)
    assert np.array_equal(
        plots.enclosure(episode).axes[2].lines[0].get_ydata(), episode.states[:, 1]
    )
    figure = plots.actions(episode)
    assert np.array_equal(figure.axes[0].patches[1].get_data().values, episode.applied[:, 0])
    assert plots.save(figure, tmp_path / "new" / "actions.pdf").read_bytes().startswith(b"%PDF")


def test_the_obstacle_is_drawn_in_its_plane():
    flight = plots.record(wrapped(QUADROTOR), lambda estimate: [0.0, 0.0], steps=3)
    (shade,) = plots.phase_plane(flight, (0, 2)).axes[0].collections
    assert shade.get_paths()[0].get_extents().extents == pytest.approx(
        [0.5, -0.3, 1.1, 0.3], abs=0.02
    )


def test_learning_curves_average_over_seeds():
    seeds = [[(100, 1.0, 0), (200, 3.0, 10)], [(100, 3.0, 0), (200, 5.0, 30)]]
    returns, violations = plots.learning_curves({"a": seeds}).axes
    assert returns.lines[0].get_ydata()[[0, -1]] == pytest.approx([2, 4])
    assert violations.lines[0].get_ydata()[-1] == 20


def test_bad_arguments_are_named(episode, tmp_path):
    for call, message in [
        (lambda: plots.phase_plane(episode, (0, 2)), "states: expected an integer from 0 to 1"),
        (lambda: plots.learning_curves({"a": [(1, 2, 3)]}), "expected a list of curves"),
        (lambda: plots.learning_curves({}), "at least one curve"),
        (lambda: plots.save(plt.figure(), tmp_path / "a.docx"), "suffix"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
