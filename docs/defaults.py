"""For the site: write each setting's default into the page on settings."""

import yaml

from histozarr.registration._settings import (
    RefinementSettings,
    Settings,
    StepSettings,
    SynthesisSettings,
)


def on_page_markdown(markdown: str, **_: object) -> str:
    steps = {"NAME": StepSettings(model="affine", levels=["2%"])}
    parts = {"refinement": RefinementSettings(), "learning": SynthesisSettings(steps=steps)}
    defaults = Settings(dimensions=(2, 2), steps=steps, **parts).model_dump(mode="json")
    del defaults["description"], defaults["dimensions"], defaults["learning"]["steps"]
    del defaults["steps"]["NAME"]["model"], defaults["steps"]["NAME"]["levels"]
    text = yaml.safe_dump(defaults, sort_keys=False)
    return markdown.replace("<!-- defaults -->", f"```yaml\n{text}```")
