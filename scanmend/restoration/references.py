"""Opening the guide, the donor and the copies that a request names."""

from typing import Any

import xarray as xr

from scanmend.errors import InputError, noting
from scanmend.graphs.plan.references import NO_COPIES
from scanmend.io.formats.reading import count_pages, read_pages
from scanmend.io.infrared import picture_and_infrared_page
from scanmend.io.mask import page_for_each_frame
from scanmend.io.metadata.picture import Pages
from scanmend.io.scan import as_stack
from scanmend.io.storage.location import Location
from scanmend.restoration.copies import read_copies
from scanmend.restoration.request import Request


def references_for(request: Request, pages: Pages) -> list[dict[str, Any]]:
    """For each of the scan's pages, the keywords `guide`, `donor` and `copies`."""
    guides, donors = (_for_each_page(request, role, getattr(request, role), pages) for role in ("guide", "donor"))
    copies = read_copies(request.copies) if request.copies else NO_COPIES
    return [{"guide": guide, "donor": donor, "copies": copies} for guide, donor in zip(guides, donors, strict=True)]


def _for_each_page(request: Request, role: str, path: Location | None, pages: Pages) -> list[xr.DataArray | None]:
    """One page serves all frames. `--page` picks the same page of a file that has as many as the scan."""
    if path is None:
        return [None] * len(pages.pictures)
    with noting(aloud=False):  # what the file would lose as a scan is of no interest
        count, page = count_pages(path), getattr(request, f"{role}_page")
        if page is None and count > 1 and not pages.sizes:
            is_scanners = picture_and_infrared_page(path, None, "auto") is not None
            page = 1 if is_scanners else request.page if count == count_pages(request.master) else None
            if page is None:
                raise InputError(f"the {role} {path} has {count} pages; choose one with --{role}-page N")
        own = read_pages(path, page)
    frames = as_stack(path, own).frames
    return [frames[number] for number in page_for_each_frame(path, own, pages.sizes, len(pages.pictures), role)]
