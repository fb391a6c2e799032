"""Rewrite the parts of the manual that are made from the code: `python -m tests.docs`."""

from tests.docs import commands_page, gossip_picture, python_page, settings_page
from tests.support import ROOT

GENERATED = {
    ROOT / "docs/reference/commands.md": commands_page.page,
    ROOT / "docs/reference/python.md": python_page.page,
    ROOT / "docs/reference/settings.md": settings_page.page,
}

if __name__ == "__main__":
    for path, page in GENERATED.items():
        path.write_text(page(), encoding="utf-8")
    gossip_picture.draw(ROOT / "docs/images/gossip-and-pulm.png")
