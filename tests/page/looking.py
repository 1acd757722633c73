"""What is on a page's canvases."""

_PIXELS = """(canvas, name) => {
  const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`).trim();
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let at = 0; at < data.length; at += 4) {
    count += data[at + 3] > 20 && wanted.every((value, k) => Math.abs(data[at + k] - value) < 12);
  }
  return count;
}"""


def pixels(page, holder, color):
    """How many have this colour of the style sheet, in the first plot inside `holder`."""
    return page.locator(f"{holder} canvas").first.evaluate(_PIXELS, color)


def drawing(page):
    return page.locator("#plane canvas").evaluate("canvas => canvas.toDataURL()")


def fits(page):
    return page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
