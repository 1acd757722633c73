from pathlib import Path

from playwright.sync_api import expect

from kalmanrt import bundled
from kalmanrt_export.model_file import export_onnx
from tests.models.test_networks import KNOWN, with_drag
from tests.page.looking import drawing, fits, pixels
from tests.servers import eventually
from tests.systems import CART, WALK, model_bytes, write_log


def test_it_draws_each_model_with_its_bands_outages_and_calibration(page, kalmanrt):
    printed = kalmanrt("evaluate", *bundled.MODELS, "--log", bundled.DRIVE, "--report", "report.html").out
    page.goto(Path("report.html").absolute().as_uri())
    assert page.inner_text("table").split() == printed.split()
    expect(page.locator("#about-track")).to_contain_text("gps_north, gps_east: 11 outages")
    expect(page.locator("#states")).to_contain_text("north less truth, m")
    for holder in ("#plane", "#states", "#curves"):
        assert all(pixels(page, holder, f"model-{place}") > 20 for place in range(3))
    assert pixels(page, "#states", "outage") > 1000
    whole = drawing(page)
    page.drag_and_drop("#plane", "#plane", source_position={"x": 200, "y": 100}, target_position={"x": 400, "y": 300})
    eventually(lambda: drawing(page) != whole)
    page.dblclick("#plane")
    eventually(lambda: drawing(page) == whole)
    page.set_viewport_size({"width": 360, "height": 740})
    eventually(lambda: fits(page))


def test_it_draws_each_sensors_noise_and_the_readings_that_were_gated(page, kalmanrt):
    Path("walk.onnx").write_bytes(model_bytes(WALK.replace("noise_std = 1.0", "noise_std = 1.0, gate = 4")))
    Path("log.csv").write_text("gauge,level\n" + "".join(f"{50 * (k % 10 == 5)},0\n" for k in range(40)))
    kalmanrt("evaluate", "walk.onnx", "--log", "log.csv", "--report", "report.html")
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator("#sensors")).to_contain_text("4 of 40 gated")
    assert pixels(page, "#sensors", "model-0") > 200


def test_it_draws_what_a_network_has_learned_and_only_then(page, kalmanrt):
    Path("cart.onnx").write_bytes(export_onnx(with_drag()))
    kalmanrt("evaluate", "cart.onnx", "--log", write_log(Path("log.csv"), KNOWN, 1, 300), "--report", "report.html")
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator("#networks")).to_contain_text("air: drag")
    expect(page.locator("#networks canvas")).to_have_count(2)
    assert pixels(page, "#networks", "model-0") > 200
    kalmanrt("evaluate", bundled.MODELS[0], "--log", bundled.DRIVE, "--report", "report.html")
    page.reload()
    expect(page.locator("#networks")).to_be_hidden()


def test_it_takes_unlike_models_no_truth_and_markup_for_names(page, kalmanrt):
    name = "<script>$x<!--"
    Path(f"{name}.onnx").write_bytes(model_bytes(CART))
    Path("walk.onnx").write_bytes(model_bytes(WALK, "kalmannet2"))
    rows = (f"</script>{k % 2},{k},,,{k}\n" for k in range(20))
    Path("<b>.csv").write_text("track,place,mixed,push,gauge\n" + "".join(rows))
    kalmanrt("evaluate", f"{name}.onnx", "walk.onnx", "--log", "<b>.csv", "--report", "report.html")
    page.goto(Path("report.html").absolute().as_uri())
    page.select_option("#track", label="<b>.csv, track </script>1")
    expect(page.locator("#curve-legend")).to_contain_text(f"{name}, by its forecasts")
    expect(page.locator("table")).to_contain_text(name)
    expect(page.locator("#states canvas")).to_have_count(3)


def test_a_long_dated_log_has_dates_on_its_axes_and_its_scores_fit_a_phone(page, kalmanrt):
    Path("walk.onnx").write_bytes(model_bytes(WALK))
    Path("log.csv").write_text(
        "time,gauge,level\n" + "".join(f"{1772409600 + 200 * k},{k % 3},0\n" for k in range(4320))
    )
    kalmanrt("evaluate", "walk.onnx", "--log", "log.csv", "--report", "report.html", "--innovations")
    page.add_init_script("window.texts = []; CanvasRenderingContext2D.prototype.fillText = (text) => texts.push(text)")
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator("#sensor-plots .legend")).to_have_text("walk")
    texts = eventually(lambda: page.evaluate("() => texts.filter((text) => /^2026-03-0[45]$/.test(text))[1] && texts"))
    assert not [text for text in texts if "e+9" in text or text == "00:00:00"]
    page.set_viewport_size({"width": 320, "height": 740})
    eventually(
        lambda: page.locator(".wide").evaluate_all("all => all.every((own) => own.scrollWidth <= own.clientWidth)")
    )
