"""The page lists the scans of an archive with their states, and leads through them."""

from editing import served
from masters import MASK, put, put_pair

from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

JOB = 'pipeline = "fast"'


def test_the_list_leads_from_the_flagged_scans_to_the_last(visit, archive):
    def listed():
        return page.script("return [...document.getElementById('scans').options].map((option) => option.text)")

    for number in (2, 10, 30):
        put_pair(f"scan{number}.png", number)
    put("in/scan30.mask.png", ~MASK)
    larger = MASK.copy()
    larger[:4, :4] = True
    put("in/scan10.mask.png", larger)
    archive(JOB)
    with served(ArchiveReview(Location.of("out"))) as editor:
        page = visit(editor)
        page.until("text('tally') === '0 of 3 approved'")
        assert listed() == ["⚑ scan30.png", "scan2.png", "scan10.png"]
        assert "An unusual amount was filled" in page.text("warnings") and "invert_mask" in page.text("warnings")
        page.drag((50, 10))
        page.until("text('scans').includes('scan30.png (unsaved strokes)')")
        page.key("PageDown")
        page.until("session.scan?.name === 'scan2.png' && !session.isBusy")
        page.key("a")
        page.until("session.scan?.name === 'scan10.png' && !session.isBusy")
        page.key("a")
        page.until("text('note').includes('That was the last scan. Of the earlier ones, 1 is not approved.')")

        put_pair("scan3.png", 3)
        archive(JOB)
        page.until("text('tally') === '2 of 4 approved'")
        assert listed()[1:] == ["✓ scan2.png", "scan3.png", "✓ scan10.png"]
        page.named("Order of the scans").find_element("css selector", "[value=filled]").click()
        assert listed()[1] == f"✓ scan10.png ({larger.mean():.2%} filled)"
        page.press("Previous scan")
        page.press("Approve")
        page.until("session.scan?.name === 'scan3.png' && !session.isBusy")
        page.press("Approve")
        page.until("text('note').includes('all are approved') && text('tally') === '4 of 4 approved'")
