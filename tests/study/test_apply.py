import csv
import json

import nibabel
import numpy as np
import PIL.Image
import pytest
from scipy import ndimage

import histozarr as hz
from histozarr.transforms import Embedding, RadialField, Rotation, Translation

WARP = RadialField([[10, 8]], [[1.5, -1]], 5).then(Rotation(20, (10, 8)))
GRIDS = {"source": hz.Grid.regular((160, 200), 0.1), "target": hz.Grid.regular((90, 110), 0.2)}


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\na,1.5,2\nb,3,4",
        "\ufeffLandmarks of 007\r\n\r\n;Y;X\r\n1;2;1,5\r\n2;4;3\r\n",
        "x (µm)\ty (µm)\n1500\t2000\n3e3\t4000\n",
        "1.5,2\n3,4\n",
    ],
)
def test_points_as_spreadsheets_save_them(text, tmp_path):
    (tmp_path / "in.csv").write_bytes(text.encode())
    hz.apply(WARP, tmp_path / "in.csv", tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert np.allclose(
        [[float(row["x"]), float(row["y"])] for row in rows], WARP([[1.5, 2], [3, 4]])
    )
    assert "name" not in text or [row["name"] for row in rows] == ["a", "b"]


@pytest.mark.parametrize(
    "text", ["x,y\n1,5,2,5\n", "x,y\n1,\n", "a,b\n1,2\n", "1,5,6\n2,7,8\n", "x,y,z\n1,2,3\n"]
)
def test_doubtful_tables_are_refused(text, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    with pytest.raises(hz.InputError, match="in.csv"):
        hz.apply(WARP, tmp_path / "in.csv", tmp_path / "out.csv")


def test_a_warped_dot_lands_where_the_warped_image_shows_it(tmp_path):
    picture = np.zeros((160, 200), "u1")
    picture[60:70, 80:90] = 255
    PIL.Image.fromarray(picture).save(tmp_path / "dot.png")
    square = [[80, 60], [90, 60], [90, 70], [80, 70], [80, 60]]
    geometries = [
        {"type": "Point", "coordinates": [85, 65]},
        {"type": "MultiPolygon", "coordinates": [[(3 * np.array(square) - 140).tolist(), square]]},
    ]
    features = [
        {"type": "Feature", "geometry": g, "properties": {"classification": {"name": "CA1"}}}
        for g in geometries
    ]
    (tmp_path / "in.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    hz.apply(WARP, tmp_path / "dot.png", tmp_path / "warped.png", **GRIDS)
    hz.apply(WARP, tmp_path / "in.geojson", tmp_path / "out.geojson", **GRIDS)
    dot, region = json.loads((tmp_path / "out.geojson").read_text())["features"]
    row, column = ndimage.center_of_mass(np.asarray(PIL.Image.open(tmp_path / "warped.png")))
    assert np.allclose(dot["geometry"]["coordinates"], [column + 0.5, row + 0.5], atol=0.1)
    ((outer, hole),) = region["geometry"]["coordinates"]
    assert outer[0] == outer[-1] and hole[0] == hole[-1] and len(outer) > 5
    assert region["properties"] == features[1]["properties"]
    hz.apply(WARP, tmp_path / "out.geojson", tmp_path / "back.geojson", inverse=True, **GRIDS)
    assert np.allclose(
        json.loads((tmp_path / "back.geojson").read_text())["features"][0]["geometry"][
            "coordinates"
        ],
        [85, 65],
    )


def test_labels_go_into_a_volume_and_come_back(tmp_path):
    labels = np.kron(np.uint8([[3, 9], [200, 0]]), np.ones((80, 100), "u1"))
    PIL.Image.fromarray(labels).save(tmp_path / "labels.png")
    surface, grids = (
        Embedding().then(Translation([0, 0, 4])),
        {**GRIDS, "target": hz.Grid.regular((9, 40, 50), 0.5)},
    )
    hz.apply(surface, tmp_path / "labels.png", tmp_path / "labels.nii.gz", kind="labels", **grids)
    assert set(np.unique(nibabel.load(tmp_path / "labels.nii.gz").dataobj)) == {0, 3, 9, 200}
    hz.apply(
        surface,
        tmp_path / "labels.nii.gz",
        tmp_path / "back.png",
        kind="labels",
        inverse=True,
        **grids,
    )
    assert np.mean(np.asarray(PIL.Image.open(tmp_path / "back.png")) == labels) > 0.96


def test_a_missing_grid_is_asked_for_and_the_input_is_safe(tmp_path):
    PIL.Image.new("L", (9, 9)).save(tmp_path / "a.png")
    with pytest.raises(hz.InputError, match="as `target`"):
        hz.apply(WARP, tmp_path / "a.png", tmp_path / "b.png", pixel_size=1)
    with pytest.raises(hz.InputError, match="is the input"):
        hz.apply(WARP, tmp_path / "a.png", tmp_path / "a.png", **GRIDS)


@pytest.mark.parametrize(("shrink", "dpi"), [(1, None), (1, 600), (8, None), (8, 3175)])
def test_a_picture_drawn_over_the_source_lands_on_it(shrink, dpi, tmp_path):
    grid, labels = hz.Grid.regular((160, 200), 0.001), np.zeros((160, 200), "u1")
    labels[40:80, 96:120] = 5
    tag = {"dpi": (dpi, dpi)} if dpi else {}
    PIL.Image.fromarray(labels[::shrink, ::shrink]).save(tmp_path / "a.tif", **tag)
    hz.apply(
        Rotation(0), tmp_path / "a.tif", tmp_path / "b.png", kind="labels", source=grid, target=grid
    )
    assert np.array_equal(PIL.Image.open(tmp_path / "b.png"), labels)


def test_points_never_go_the_other_way_unasked(tmp_path):
    surface = Embedding().then(Translation([0, 0, 4]))
    (tmp_path / "flat.csv").write_text("x,y,z\n1,2,0\n")
    hz.apply(surface, tmp_path / "flat.csv", tmp_path / "world.csv")
    assert (tmp_path / "world.csv").read_text().split() == ["x,y,z", "1.0,2.0,4.0"]
    (tmp_path / "world.geojson").write_text('{"type": "Point", "coordinates": [1, 2, 4]}')
    for name in ("world.csv", "world.geojson"):
        with pytest.raises(hz.InputError, match="`inverse`"):
            hz.apply(surface, tmp_path / name, tmp_path / f"again-{name}", units="mm")
