"""Puts the pages from outside docs/ into the site, and points their links at the right place."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "models/README.md": "satellite-network.md",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in _OUTSIDE.items():
        text = (_ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    def within_site(link: re.Match[str]) -> str:
        return f"]({_OUTSIDE.get(link[1], link[1].removeprefix('docs/'))}"

    return re.sub(r"\]\((?:\.\./)?([\w./-]+)(?=[#)])", within_site, markdown)
