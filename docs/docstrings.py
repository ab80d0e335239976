"""For the site: show a docstring's closing example as code."""

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and ">>>" in obj.docstring.value:
            text, _start, example = obj.docstring.value.partition(">>>")
            obj.docstring.value = f"{text}```pycon\n>>>{example}\n```"
