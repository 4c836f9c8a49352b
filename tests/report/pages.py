"""Read a report back."""

import re
from html.parser import HTMLParser

HOSTILE = '<img src=x>$\\frac$&"主机'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pieces = [], [], []
        self.commands = []
        self.cards = {}  # by section: each one's attributes and title
        self.section = None
        self.title = None  # the first piece of the card's title that is being read
        self.feed(path.read_text(encoding="utf-8"))
        self.text = re.sub(r"\s+", " ", " ".join(self.pieces))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]
        if tag == "section":
            self.section = dict(attributes).get("id")
        elif tag == "article":
            self.cards.setdefault(self.section, []).append(dict(attributes))
            self.title = len(self.pieces)

    def handle_endtag(self, tag):
        if tag == "h3" and self.title is not None:
            self.cards[self.section][-1]["title"] = " ".join(
                filter(None, self.pieces[self.title :])
            )
            self.title = None

    def handle_data(self, data):
        if self.tags and self.tags[-1] not in ("style", "script"):
            self.pieces.append(data.strip())
        if self.tags[-1:] == ["code"]:
            self.commands.append(data)
