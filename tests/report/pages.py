"""What a reader would find in a report."""

import base64
import functools
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def text(self):
        return "".join(self.texts)

    @functools.cached_property
    def picture_texts(self):
        """Parsing fails on a picture that a browser would refuse."""
        svgs = (base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in self.links)
        return ["\n".join(ElementTree.fromstring(svg).itertext()) for svg in svgs]
