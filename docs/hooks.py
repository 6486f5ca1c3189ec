"""Makes the README the site's home page, and fits our docstrings to mkdocstrings."""

import re
from pathlib import Path

import griffe
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# Markdown runs the higher priority first, and finds fenced code at 25.
BEFORE_FENCES = 28


class FenceExamples(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        text = "\n".join(lines) + "\n"
        return re.sub(r"(?m)^>>> (.+\n)+", r"```pycon\n\g<0>```\n", text).split("\n")


class Examples(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(FenceExamples(md), "examples", BEFORE_FENCES)


class SharedLines(griffe.Extension):
    """Keeps "a, b: …" together as names; after a plain space, b would be taken for a's type."""

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.docstring:
            cls.docstring.value = re.sub(r", (?=(\w+, )*\w+: )", ",\xa0", cls.docstring.value)


def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(Examples())


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files
