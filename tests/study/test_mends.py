"""What goes wrong on real slides, and the keys that mend it."""

import numpy as np
import PIL.Image
import pytest

import histozarr as hz


def ran(results):
    return {result.label.removeprefix("007 ") for result in results if result.ran}


def back(small):
    return hz.open_stack(small.out / "007/stacks/back.zarr")


def depth_error(small, finished):
    """How far the section lies from where it did before it was spoilt."""
    fits = (hz.open_transform(s.out / "007/transforms/back_to_mri.zarr") for s in (small, finished))
    return np.abs(np.subtract(*(fit([[90, 100], [130, 140]]) for fit in fits))).max()


@pytest.fixture
def picture(small):
    return np.array(PIL.Image.open(small.folder / "back.png"))


def test_control_tissue_is_flagged_and_a_crop_redoes_only_that_sample(
    small, finished, picture, threads
):
    control = np.asarray(PIL.Image.open(small.folder / "front.png"))
    PIL.Image.fromarray(
        np.hstack([picture, control.T[: len(picture), :90].repeat(2, 0)[: len(picture)]])
    ).save(small.folder / "back.png")
    small.run(threads)
    assert back(small).attrs["verdict"] != "good"
    assert "`crop`" in " ".join(back(small).attrs["reasons"])
    small.subject["samples"]["back"]["stains"]["PLP"]["crop"] = [0, 0, *picture.shape[::-1]]
    assert ran(small.run(threads)) == {"back section to MRI", "back stack"}
    assert (back(small).attrs["verdict"], depth_error(small, finished) < 0.5) == ("good", True)


def test_a_piece_that_drifted_is_flagged_and_can_be_accepted(small, picture, threads):
    moved = np.pad(picture, [(0, 30), (0, 30)], constant_values=255)
    piece, moved[:, 62:] = moved[:, 62:].copy(), 255
    moved[25:, 80:] = piece[:-25, :-18][::-1]
    PIL.Image.fromarray(moved).save(small.folder / "back.png")
    small.run(threads)
    reasons = back(small).attrs["reasons"]
    assert hz.open_catalog(small.out).to_dataframe()["verdict"]["007/back"] != "good"
    small.subject["samples"]["back"]["accept"] = True
    results = small.run(threads)
    assert (ran(results), {result.state for result in results}) == ({"back stack"}, {"done"})
    assert (back(small).attrs["verdict"], len(back(small).attrs["accepted"])) == (
        "good",
        len(reasons),
    )
    assert hz.open_stack(small.out / "007/stacks/back.zarr", pixel_size=3)["PLP"].shape[0] > 10
    assert "accepted, although" in (small.out / "report/index.html").read_text()


@pytest.mark.parametrize("mend", ["rotation", "landmarks"])
def test_a_search_that_cannot_reach_is_helped(mend, small, finished, picture, threads):
    PIL.Image.fromarray(np.rot90(picture)).save(small.folder / "back.png")
    sample, pixels = small.subject["samples"]["back"], np.array([[40, 50], [85, 60], [60, 90]])
    world = hz.open_transform(finished.out / "007/transforms/back_to_mri.zarr")(1.5 * pixels)
    turned = np.column_stack([pixels[:, 1], picture.shape[1] - 1 - pixels[:, 0]])
    np.savetxt(small.folder / "a.csv", turned, delimiter=";", header="X [px];Y [px]", comments="")
    np.savetxt(small.folder / "b.csv", world + 0.2, delimiter=",")
    sample["config"] = {"section-to-mri": {"search": {"rotation_range": 15}}}
    sample[mend] = 90 if mend == "rotation" else {"source": "a.csv", "target": "b.csv"}
    small.run(threads)
    assert hz.check(small.file) == []
    found = hz.open_transform(small.out / "007/transforms/back_to_mri.zarr")(1.5 * turned)
    assert (back(small).attrs["verdict"], np.abs(found - world).max() < 0.5) == ("good", True)


@pytest.mark.parametrize(("side", "sign"), [("left", -1), ("right", 1)])
def test_one_hemisphere_goes_to_the_side_that_is_named(side, sign, small, picture):
    picture[:, 59:] = 255
    half = hz.Image.from_array(picture, 1.5)
    fit = hz.register(
        half,
        small.folder / "t1.nii.gz",
        "section-to-mri",
        plane="coronal",
        hemisphere=side,
        config=small.content["config"],
    )
    assert sign * fit.transform([60, 110])[0] > 15
    assert side == "right" or fit.verdict == "good"


def test_a_second_scan_of_part_of_a_section_joins_the_first(small, picture, threads):
    part = PIL.Image.fromarray(picture[30:100, 20:80]).resize((180, 210), PIL.Image.BICUBIC)
    part.rotate(90, expand=True).save(small.folder / "fine.png")
    sample = small.subject["samples"]["back"]
    sample["guide"] = "PLP"
    sample["stains"]["fine"] = {"path": "fine.png", "pixel_size": 0.5, "rescan_of": "PLP"}
    assert small.run(threads).ok
    stack = back(small).isel(y=slice(35, 95), x=slice(25, 75)).astype(float)
    assert np.abs(stack["fine"] - stack["PLP"]).mean() < 3


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_second_stains_rotation_is_its_own(mirrored, small, picture, threads):
    turned = np.rot90(picture)
    PIL.Image.fromarray(turned[:, ::-1] if mirrored else turned).save(small.folder / "second.png")
    sample = small.subject["samples"]["back"]
    sample["guide"] = "PLP"
    sample["stains"]["Iba1"] = {"path": "second.png", "pixel_size": 1.5, "rotation": 90}
    small.run(threads)
    assert np.abs(back(small)["Iba1"].astype(float) - back(small)["PLP"]).mean() < 2
