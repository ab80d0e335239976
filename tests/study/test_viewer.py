"""The viewer, in a real browser."""

import http.client
import json
import shutil
import time
from urllib.parse import urlsplit

import cv2
import numpy as np
import PIL.Image
import pytest

import histozarr as hz

TO_SCREEN = """([name, x, y]) => {
  const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name(name))
  const {left, top} = view.el.getBoundingClientRect()
  return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)]
}"""


class Tab:
    def __init__(self, browser, url):
        self.page, self.problems = browser.new_page(viewport={"width": 1500, "height": 1100}), []
        self.page.on("pageerror", lambda error: self.problems.append(error))
        self.page.on("console", lambda m: m.type == "error" and self.problems.append(m.text))
        outside = lambda request: urlsplit(request.url).hostname not in ("127.0.0.1", None)  # noqa: E731
        self.page.on("request", lambda r: outside(r) and self.problems.append(r.url))
        self.page.goto(url)
        self.sees("nine tenths within")

    def sees(self, text):
        self.page.get_by_text(text).first.wait_for()

    def press(self, label, then=None):
        self.page.get_by_role("button", name=label, exact=True).click()
        if then:
            self.sees(then)

    def at(self, pane, point):
        return self.page.evaluate(TO_SCREEN, [pane, *map(float, point)])

    def marks(self, count):
        renderers = "window.Bokeh?.documents[0]?.get_model_by_name('main').renderers"
        self.page.wait_for_function(f"{renderers}[2].data_source.data.x.length == {count}")

    def click(self, pane, point):
        self.page.mouse.click(*self.at(pane, point))
        time.sleep(0.4)  # or two clicks would be a double one

    def drag(self, points):
        self.page.mouse.move(*self.at("main", points[0]))
        self.page.mouse.down()
        for point in points[1:]:
            self.page.mouse.move(*self.at("main", point), steps=3)
        self.page.mouse.up()


@pytest.fixture
def tab():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    viewers, tabs = [], []

    def open_tab(what):
        viewers.append(hz.view(what))
        tabs.append(Tab(browser, viewers[-1].url))
        return tabs[-1]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield open_tab
        browser.close()
    for viewer in viewers:
        viewer.close()
    assert [problem for each in tabs for problem in each.problems] == []


def ran(small):
    """On workers of its own: the browser's driver holds this thread's event loop."""
    small.save()
    return [r.label for r in hz.run(small.file, small.out, workers=1, progress=False) if r.ran]


@pytest.fixture
def misplaced(small, threads):
    small.subject["samples"]["back"] |= {"centre": [0, 40, 10]}
    assert hz.open_catalog(small.run(threads) and small.out)["007/back"].attrs["verdict"] != "good"
    return small


def test_three_landmarks_mend_a_misplaced_sample(misplaced, finished, tab):
    truth = hz.open_transform(finished.out / "007/transforms/back_to_mri.zarr")
    points, text = np.array([[55.0, 80], [125, 85], [90, 130]]), misplaced.file.read_text()
    page = tab(misplaced.out)
    page.press("Look")
    page.click("target-1", [-truth(points[0])[1], -10])  # brings the coronal plane to that level
    page.press("Landmarks", then="its partner")
    for number, point in enumerate(points, start=1):
        page.click("main", point + np.array([9 * (number == 3), 0]))
        page.click("target-0", truth(point)[::2] * [1, -1])
        page.marks(number)
    page.drag([points[2] + [9, 0], points[2] + [4, 0], points[2]])
    page.page.reload()
    page.sees("nine tenths within")
    page.marks(3)
    page.press("Refit", then="Refitted: good")
    page.press("Before")
    page.press("Keep", then="Kept.")
    assert misplaced.file.read_text() == text
    kept = json.loads(
        (misplaced.folder / "study.fixes/007/transforms/back_to_mri.json").read_text()
    )
    assert np.allclose([pair[0] for pair in kept["kept"]["landmarks"]], points, atol=1)
    assert ran(misplaced) == ["007 back section to MRI", "007 back stack"]
    fit = hz.open_fit(misplaced.out / "007/transforms/back_to_mri.zarr")
    assert fit.verdict == "good" and np.allclose(fit.transform(points), truth(points), atol=0.5)


def test_a_fold_is_painted_out_and_rulings_hold_for_the_fit_that_was_seen(small, threads, tab):
    picture = np.array(PIL.Image.open(small.folder / "back.png"))
    PIL.Image.fromarray(cv2.circle(picture, (45, 65), 7, 0, -1)).save(small.folder / "back.png")
    strict = {"section-to-mri": {"verdict": {"tolerance": "0.01 mm"}}}
    small.subject["samples"]["back"]["config"] = strict
    assert "007 back stack" in ran(small)
    page = tab(hz.open_catalog(small.out)["007/back"])
    page.press("Ignore", then="Draw round a fold")
    turns = np.linspace(0, 2 * np.pi, 12)
    page.drag([67.5, 97.5] + 14 * np.column_stack([np.cos(turns), np.sin(turns)]))
    page.sees("Saved as a draft")
    page.press("Refit", then="Refitted: check")
    page.press("Keep", then="Kept.")
    page.press("Accept", then="1 accepted")
    page.page.keyboard.press("n")
    page.sees("007 / front good")
    page.press("Reject", then="1 rejected")
    assert sorted(ran(small)) == ["007 back section to MRI", "007 back stack", "007 front stack"]
    catalog = hz.open_catalog(small.out)
    assert list(catalog.to_dataframe().verdict) == ["failed", "good"]
    assert catalog["007/back"].tissue.sel(
        x=[67.5, 110], y=97.5, method="nearest"
    ).values.tolist() == [False, True]
    small.subject["samples"]["back"]["stains"]["PLP"]["pixel_size"] = 1.45
    ran(small)
    assert hz.open_catalog(small.out)["007/back"].attrs["verdict"] == "check"


def test_a_lone_fit_shows_its_names_as_text(rng, tab):
    values = cv2.GaussianBlur(rng.random((90, 90)), (0, 0), 3) * cv2.circle(
        np.zeros((90, 90)), (45, 45), 35, 1, -1
    )
    image = hz.Image.from_array(values, 1, name="<img src=x onerror=alert(1)>")
    page = tab(hz.register(image, image, "scan-to-scan"))
    page.sees("A lone fit cannot be fixed")
    page.sees("<img src=x")
    page.page.get_by_label("with").select_option("error map")
    page.page.mouse.move(*page.at("main", [45, 45]), steps=2)
    page.sees("within 0.")


def test_only_the_token_opens_it_and_only_from_here(finished):
    viewer = hz.view(finished.out)
    parts = urlsplit(viewer.url)
    token = parts.query.removeprefix("token=")

    def status(path, **headers):
        connection = http.client.HTTPConnection(parts.hostname, parts.port)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    assert parts.hostname == "127.0.0.1" and status(f"/?token={token}") == 302
    assert status(f"/{token}/", Host="localhost:9000", Origin="http://localhost:9000") == 200
    assert {status(path) for path in ("/", "/?token=x", "/static/js/bokeh.min.js", "/ws")} == {403}
    assert status(f"/{token}/", Host="example.org") == 403
    assert status(f"/{token}/ws", Origin="http://example.org") == 403
    assert status(f"/{token}/../../study.yaml") == 404
    with pytest.raises(hz.InputError, match="cannot be used"):
        hz.view(finished.out, port=parts.port)
    viewer.close()
