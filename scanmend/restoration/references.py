"""This module opens the guide and the donor that a request names."""

import xarray as xr

from scanmend.errors import InputError, noting
from scanmend.io.formats.reading import count_pages, read_pages
from scanmend.io.infrared import picture_and_infrared_page
from scanmend.io.mask import page_for_each_frame
from scanmend.io.metadata.picture import Pages
from scanmend.io.scan import as_stack
from scanmend.restoration.request import Request


def open_references(request: Request, pages: Pages) -> tuple[list[xr.DataArray | None], list[xr.DataArray | None]]:
    """Open the guide and the donor of each of the scan's pages."""
    return _for_each_page(request, "guide", pages), _for_each_page(request, "donor", pages)


def _for_each_page(request: Request, role: str, pages: Pages) -> list[xr.DataArray | None]:
    """Open a reference. One page serves all frames, and `--page` picks the same page of a file with as many."""
    path = getattr(request, role)
    if path is None:
        return [None] * len(pages.pictures)
    with noting(aloud=False):  # what the file would lose as a scan is of no interest
        count = count_pages(path)
        page = getattr(request, f"{role}_page")
        if page is None and count > 1 and not pages.sizes:
            is_scanners = picture_and_infrared_page(path, None, "auto") is not None
            page = 1 if is_scanners else request.page if count == count_pages(request.master) else None
            if page is None:
                raise InputError(f"the {role} {path} has {count} pages; choose one with --{role}-page N")
        own = read_pages(path, page)
    frames = as_stack(path, own).frames
    return [frames[number] for number in page_for_each_frame(path, own, pages.sizes, len(pages.pictures), role)]
