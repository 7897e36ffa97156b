import matplotlib.pyplot as plt
import pytest

from gamncv import GamError, nei

DATA = {"t": [0, 1, None, 3, 4, 9], "$y$": [5, 6, 7, 8, 9, 10]}


def test_a_rule_draws_the_fold_of_a_row():
    (ax,) = nei.radius("t", 2).plot(DATA, y="$y$", row=3).axes
    plt.close("all")
    points = [line.get_xydata().tolist() for line in ax.lines]
    assert points == [[[0, 5], [9, 10]], [[1, 6], [3, 8], [4, 9]], [[3, 8]]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", r"\$y\$")


@pytest.mark.parametrize("options", [{"row": 2}, {"row": "a"}, {"x": "absent"}, {"ax": 3}])
def test_a_bad_request_is_refused(options):
    with pytest.raises(GamError):
        nei.radius("t", 2).plot(DATA, **options)
