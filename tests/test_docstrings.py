"""Every public name explains its parameters in numpydoc's form, and has an example. Pytest runs those as doctests."""

import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

import scanmend
from scanmend import stages

PUBLIC = {name: getattr(module, name) for module in (scanmend, stages) for name in module.__all__ if name != "stages"}
PUBLIC["Pipeline.apply"] = scanmend.Pipeline.apply
PUBLIC["Pipeline.replace"] = scanmend.Pipeline.replace


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_each_parameter_and_has_an_example(name):
    thing = PUBLIC[name]
    sections = NumpyDocString(inspect.cleandoc(thing.__doc__))
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    parameters = [] if is_exception else [each for each in inspect.signature(thing).parameters if each != "self"]
    documented = [part.strip(" *") for each in sections["Parameters"] if each.desc for part in each.name.split(",")]
    assert documented == parameters
    assert sections["Summary"] and any(line.startswith(">>>") for line in sections["Examples"])
