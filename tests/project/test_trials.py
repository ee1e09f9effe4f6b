"""Some of the random trials in `benchmarks/trials.py`, and the way they are scored."""

import pytest
import trials
from situations import INSTRUMENTS, draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2, 6), 3008, 3019, 3045, 3077, 5235])
def test_a_seeded_trial(seed):
    trial = trials.run_trial(seed)
    assert not trial.has_failed, trial
    assert trial.is_blemished or trial.first.outcome == trials.RIGHT, trial


def test_every_instrument_is_drawn(tmp_path):
    drawn = {trait for seed in range(250) for trait in draw(seed, tmp_path)[0].traits}
    assert drawn >= INSTRUMENTS.keys()


def test_a_wrong_number_without_a_warning_fails_its_trial(monkeypatch):
    def with_another_truth(seed, folder):
        case, path = draw(seed, folder)
        case.truth["rate"] *= 2
        return case, path

    monkeypatch.setattr(trials, "draw", with_another_truth)
    trial = trials.run_trial(3)
    assert trial.first.outcome == trials.SILENT
    assert trial.has_failed
