"""The report and the study's page, in a real browser."""

import json
import os
import shutil

import mne
import pytest
from commands import cleaned, command, moving, read_table, save, summary
from numpy.testing import assert_allclose

from mne_smica import simulate_raw


@pytest.fixture
def browser(tmp_path):
    if not shutil.which("chromedriver"):
        pytest.skip("needs Chromium's driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = (
        "headless disable-gpu disable-background-networking disable-component-update"
    )
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    downloads = {
        "download.default_directory": str(tmp_path),
        "profile.default_content_setting_values.automatic_downloads": 1,
    }
    options.add_experimental_option("prefs", downloads)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.mark.slow
def test_marks_are_corrected_in_the_browser(raw, tmp_path, browser):
    from selenium.webdriver.support.select import Select
    from selenium.webdriver.support.wait import WebDriverWait

    def find(selector):
        return browser.find_element("css selector", selector)

    def click(*selectors):
        for selector in selectors:
            browser.execute_script("arguments[0].click()", find(selector))

    def listed():
        return [c.text for c in browser.find_elements("css selector", "td:first-child")]

    name, out = "<b>é #1", tmp_path / "out"
    source = save(moving(raw), tmp_path / f"{name}_raw.fif")
    files = (
        source,
        tmp_path / "absent.edf",
        save(raw.copy().crop(0, 30), tmp_path / "z_raw.fif"),
    )
    assert command(out, *files, "--annotate") == 1
    browser.get((out / "smica_summary.html").as_uri())
    assert listed()[0] == "absent.edf"
    for order in ["z_raw.fif", source.name], [source.name, "z_raw.fif"]:
        click("th:nth-child(3)")  # the duration
        assert listed() == [*order, "absent.edf"]
    click("a")
    states = [e.text for e in browser.find_elements("class name", "smica-state")]
    assert states == ["REMOVED"] * 3 + ["kept"] * 5
    Select(find("#smica-stretches tbody select")).select_by_visible_text("good")
    for field, value in ("onset", "50"), ("duration", "2"):
        find(f"input[name={field}]").send_keys(value)
    onset = float(find("input[data-onset]").get_attribute("data-onset"))
    click(
        "#smica-stretches form button", "input[data-onset]", "input[data-channel='6']"
    )
    click(f"input[data-component='{summary(out)[0]['line']}']")
    click("#smica-save", "#smica-save-channels", "#smica-save-stretches")
    WebDriverWait(browser, 20).until(lambda _: len(list(tmp_path.glob("*.tsv"))) == 3)
    for saved in tmp_path.glob("*.tsv"):  # a browser replaces < and > in names
        saved.replace(out / f"{name}_{saved.name.rpartition('_')[2]}")
    assert command(out, source, "--annotate") == 0
    after, record = (
        cleaned(out, name),
        json.loads((out / f"{name}_smica.json").read_text()),
    )
    assert after.info["bads"] == raw.ch_names[6:7] and not record["line"]
    assert [(a["onset"], a["description"]) for a in after.annotations] == [
        (50, "BAD_manual")
    ]
    versions = (
        x.get_data(tmin=onset, tmax=onset + 3) for x in (after, mne.io.read_raw(source))
    )
    assert_allclose(*versions, atol=1e-9)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    raw = simulate_raw("biosemi16", duration=120, sfreq=128, n_brain=3)[0]
    assert command(out, save(raw, out / "a_raw.fif")) == 0
    return out


class Page:
    """A report, used as a person would."""

    def __init__(self, browser, study, downloads):
        self.browser, self.downloads = browser, downloads
        self.url = (study / "a_report.html").as_uri()
        browser.get(self.url)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def press(self, selector, keys=" "):
        self.find(selector).send_keys(keys)

    def add(self, onset, duration):
        for name, text in ("onset", onset), ("duration", duration + "\n"):
            self.find(f"input[name={name}]").clear()
            self.press(f"input[name={name}]", text)
        return self.find("[role=alert]").text

    def saved(self, table):
        from selenium.webdriver.support.wait import WebDriverWait

        self.press(f"#smica-{table} .smica-bar button")
        (path,) = WebDriverWait(self.browser, 20).until(
            lambda _: [p for p in self.downloads.glob("*.tsv") if p.stat().st_size]
        )
        rows = read_table(path)
        path.unlink()
        return rows

    def warns_on_leaving(self):
        event = "new Event('beforeunload', {cancelable: true})"
        return not self.browser.execute_script(f"return dispatchEvent({event})")


@pytest.fixture
def page(browser, study, tmp_path):
    return Page(browser, study, tmp_path)


@pytest.mark.slow
def test_times_are_read_as_meant_or_refused(page):
    for times in [("1,500", "1"), ("x", "1"), ("", "1"), ("-1", "2"), ("1:75", "1")]:
        assert "Write each time" in page.add(*times)
    assert "above 0" in page.add("5", "0")
    assert (
        page.add("119", "2") == page.add("2:00", "1") == "The recording ends at 120 s."
    )
    for times in [("12,5", "1,5"), ("7", "7"), ("1:30", "2.25 s")]:
        assert not page.add(*times)
    page.press("#smica-stretches tbody tr:nth-child(2) button")
    rows = [(row["onset"], row["duration"]) for row in page.saved("stretches")]
    assert rows == [("12.5", "1.5"), ("90", "2.25")]


@pytest.mark.slow
def test_the_letter_t_is_only_a_letter(page):
    page.press("select[name=channel]", "T7")
    page.add("5", "1")
    page.press("#smica-stretches tbody select", "restore")
    (row,) = page.saved("stretches")
    assert (row["channel"], row["status"]) == ("T7", "restore")
    assert page.find("#smica-components").is_displayed()


@pytest.mark.slow
def test_no_edit_is_lost_by_leaving(page):
    def bad():
        rows = page.saved("channels")
        return [k for k, row in enumerate(rows) if row["status"] == "bad"]

    def look():
        bar = page.find("#smica-channels .smica-bar")
        return bar.value_of_css_property("background-color"), bar.text[15:24]

    untouched = look()
    assert not page.warns_on_leaving()
    page.press("input[data-channel='3']")
    unsaved = look()
    assert page.warns_on_leaving()
    page.browser.refresh()
    assert look() == unsaved and page.find("input[data-channel='3']").is_selected()
    page.press("a[href='smica_summary.html']", "\n")
    assert page.browser.current_url.endswith("smica_summary.html")
    page.browser.back()
    assert page.find("input[data-channel='3']").is_selected() and bad() == [3]
    assert (
        len({untouched[0], unsaved[0], look()[0]}) == 3 and not page.warns_on_leaving()
    )
    page.browser.switch_to.new_window("tab")
    page.browser.get(page.url)
    page.press("input[data-channel='5']")
    assert bad() == [3, 5]


@pytest.mark.slow
def test_the_pages_fit_800_pixels_and_sort_by_the_keyboard(page, study):
    page.browser.set_window_size(800, 700)
    for name in "a_report.html", "smica_summary.html":
        page.browser.get((study / name).as_uri())
        root = page.find("html")
        assert root.get_property("scrollWidth") <= root.get_property("clientWidth")
    page.press("th:nth-child(3) button", "\n")
    assert page.find("th:nth-child(3)").get_attribute("aria-sort") == "ascending"


def test_a_failed_rerun_keeps_the_link_to_the_report(raw, tmp_path, no_report):
    source = save(raw.crop(0, 20), tmp_path / "a_raw.fif")
    command(tmp_path, source)
    with (tmp_path / "a_stretches.tsv").open("a") as file:
        file.write("500\t0\tbad\n")
    assert command(tmp_path, source) == 1
    assert 'href="./a_report.html"' in (tmp_path / "smica_summary.html").read_text(
        "utf-8"
    )
