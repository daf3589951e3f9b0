from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    """The elements of a report, its headings, and the text of the elements that have an id."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.texts, self.text, self._id = [], {}, "", None
        self.headings = []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self._id = dict(attrs).get("id")

    def handle_data(self, data):
        self.text += data
        if self.elements and self.elements[-1][0] == "h2":
            self.headings.append(data)
        self.texts.setdefault(self._id, data)
