"""What a reader would see in a drawn figure."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.transforms import Bbox


class _Recorder(RendererAgg):
    def __init__(self, *size):
        super().__init__(*size)
        self.lines = []

    def draw_text(self, gc, x, y, line, font, angle, ismath=False, mtext=None):
        assert not ismath, f"{line!r} was read as a formula"
        width, height, descent = self.get_text_width_height_descent(line, font, ismath)
        y = self.height - y
        corner = (x - height + descent, y, height, width) if angle else (x, y - descent, width, height)
        self.lines.append((line, font.get_size_in_points(), Bbox.from_bounds(*corner)))


def drawn_lines(figure):
    """Every line of text that reaches the renderer, with its font size and its box."""
    recorder = _Recorder(*FigureCanvasAgg(figure).get_width_height(), figure.dpi)
    figure.draw(recorder)
    return recorder.lines


def faults(figure, smallest_font=6.5):
    lines = drawn_lines(figure)
    assert lines
    page = figure.bbox.padded(1)
    found = [f"cut off: {line}" for line, _, box in lines if page.count_contains(box.corners()) < 4]
    found += [f"too small: {line}" for line, size, _ in lines if size < smallest_font]
    inked = [(line, box.padded(-1.5).extents.tolist()) for line, _, box in lines]
    for (first, a), (second, b) in itertools.combinations(inked, 2):
        if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]:
            found.append(f"overlap: {first} / {second}")
    return found


def row_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]
