import runpy

import pytest
from support import ROOT, photo


def test_in_the_example_a_bottleneck_beats_splitting_at_the_same_real_rate():
    example = runpy.run_path(str(ROOT / "scripts/example_autoencoder.py"))
    picture = photo(512, 372)
    ours, split = (
        example["run"](example["PLANS"][name], [picture[:, 128:]], [picture[:, :128, :192]], 40)
        for name in ("offset", "split, trained without loss")
    )
    assert [ours["bpp"], split["bpp"]] == pytest.approx([1, 1], abs=0.02)
    assert ours["expected_psnr"] > split["expected_psnr"] + 2
