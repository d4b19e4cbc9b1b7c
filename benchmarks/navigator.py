"""How long the navigator takes to answer a slider, measured in the browser.

python benchmarks/navigator.py FRONT.mat

A move is timed from the slider's input event until the frame with the new point, projection, DVH,
dose slice and goals has been painted. Beside it stands what plotly.js alone takes to redraw the
same DVH and points, which is why the page draws those itself.
"""

import argparse
import shutil
import subprocess
import sys

import numpy as np
from playwright.sync_api import sync_playwright

FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]

PAINTED = """const painted = () => new Promise((done) => requestAnimationFrame(() => {
    const channel = new MessageChannel();
    channel.port1.onmessage = done;
    channel.port2.postMessage(0);
}));"""

DRAG = f"""async ([slider, shares]) => {{
    {PAINTED}
    const input = document.getElementById(`slider-${{slider}}`), times = [];
    for (const share of input.disabled ? [] : shares) {{
        const shown = new Promise((done) => new MutationObserver((_, observer) => {{
            observer.disconnect();
            done();
        }}).observe(document.body, {{ attributeFilter: ["data-serial"] }}));
        const start = performance.now();
        input.value = Number(input.min) + share * (input.max - input.min);
        input.dispatchEvent(new Event("input"));
        await shown;
        await painted();
        times.push(performance.now() - start);
    }}
    return times;
}}"""

PLOTLY_ALONE = f"""async (count) => {{
    {PAINTED}
    const plot = (id) => document.querySelector(`#${{id}} .js-plotly-plot`);
    const dvh = plot("dvh"), matrix = plot("matrix"), stored = matrix?.data, times = [];
    const curves = [...document.querySelectorAll("#dvh :is(.band, .curve)")].map((path) => {{
        const points = path.getAttribute("d").match(/[-\\d.]+ [-\\d.]+/g).map((p) => p.split(" "));
        return [points, path.matches(".band") ? "toself" : "none"];
    }});
    for (const overlay of document.querySelectorAll(".chart > svg")) overlay.remove();
    const [x, y] = [dvh.layout.xaxis.range[1] / dvh.clientWidth, 100 / dvh.clientHeight];
    for (let k = 0; k < count; k++) {{
        const start = performance.now();
        Plotly.react(dvh, curves.map(([points, fill]) => ({{
            x: points.map((p) => x * p[0] + 0.01 * k), y: points.map((p) => 100 - y * p[1]),
            mode: "lines", fill,
        }})), dvh.layout);
        if (matrix) Plotly.react(matrix, stored.map((trace) => ({{ ...trace, x: [...trace.x] }})),
            matrix.layout);
        await painted();
        times.push(performance.now() - start);
    }}
    return times;
}}"""


def measure(address: str, chromium: str, moves: int) -> dict[str, list[float]]:
    """Milliseconds for each move, with each slider dragged up and back in turn."""
    shares = (0.5 + 0.45 * np.sin(np.linspace(0, 2 * np.pi, moves))).tolist()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.goto(address)
        page.wait_for_selector("body[data-busy=false]")
        times = []
        for slider in range(page.locator(".slider").count()):
            times += page.evaluate(DRAG, [slider, shares])
            page.wait_for_selector("body[data-busy=false]")
        if not times:
            sys.exit("This front has no slider that moves.")
        return {"slider move": times, "plotly.js alone": page.evaluate(PLOTLY_ALONE, moves)}


def main() -> None:
    parser = argparse.ArgumentParser(description="The navigator's answer to a slider.")
    parser.add_argument("front", help="a front file")
    parser.add_argument("--moves", type=int, default=40, help="of each slider")
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    parser.add_argument("--chromium", default=next(found, None), help="the browser's program")
    options = parser.parse_args()
    command = [sys.executable, "-m", "matrad_invrob", "navigate", options.front, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            if not (address := server.stdout.readline().strip()):
                sys.exit("The navigator did not start.")
            results = measure(address, options.chromium, options.moves)
        finally:
            server.terminate()
    for name, times in results.items():
        median, slow = np.percentile(times, [50, 90])
        print(
            f"{name:16} median {median:5.1f} ms, 90th percentile {slow:5.1f} ms, n = {len(times)}"
        )


if __name__ == "__main__":
    main()
