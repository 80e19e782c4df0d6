"""The workbench without a browser."""

import re
from dataclasses import replace
from datetime import datetime
from html import unescape

import xarray as xr

from xspde.common import collected_warnings
from xspde.widgets.region import Pointer
from xspde.widgets.work.state import CHECK, DATA, LOOK, MAPS, MODEL, TAKE

STEPS = {"data": DATA, "look": LOOK, "model": MODEL, "maps": MAPS, "check": CHECK, "take": TAKE}


def page(widget, name):
    """Open a step, as a user must before touching its controls."""
    widget._steps.value = STEPS[name]
    return widget._page


def with_file(path):
    widget = xr.Dataset().spde.fit_widget()
    page(widget, "data")._data_picked(path)
    return widget


def upload(picker, **files):
    """Keywords are file names, with an underscore for the dot."""
    picker._upload.value = [
        {
            "name": name.replace("_", "."),
            "content": memoryview(content),
            "type": "",
            "size": len(content),
            "last_modified": datetime.now(),
        }
        for name, content in files.items()
    ]


def choose(widget, **changes):
    widget._bench.choose(replace(widget._bench.settings, **changes))


def quick_fit(widget, variables=None, covariates=None):
    """One plain fit, without the search."""
    ticks = {"variables": variables, "covariates": covariates}
    choose(widget, search=False, **{k: tuple(v) for k, v in ticks.items() if v is not None})
    fit = widget.run()
    assert fit is not None, widget.message
    return fit


def run_code(widget):
    """In a namespace as empty as a fresh kernel's."""
    names = {}
    with collected_warnings():
        exec(widget.code, names)
    return names


def shown(widget, position=0):
    """The contents of a map on the Maps page."""
    views = page(widget, "maps").views()
    assert views, widget.message
    return views[position].contents


def hover(widget, east, north, on_station=False):
    """What each map of the open page then says."""
    atlas = widget._page.stage.atlas
    atlas.point_at(Pointer(float(east), float(north), on_station))
    return [text_of(view._readout) for view in atlas.maps]


def click(widget, east, north, on_station=False):
    widget._page.stage.atlas._on_click(Pointer(float(east), float(north), on_station))


def drops(widget):
    """The buttons that drop the site at the pin, and then its values."""
    return widget._page.stage.drops.children[-1].children


def text_of(html):
    return unescape(re.sub("<[^>]*>", "", html.value.replace("<br>", " ")))


def take(widget, kind):
    """The files of one format, or None if they were refused."""
    page(widget, "take").make(kind)
    return widget._bench.parcels.get(kind)
