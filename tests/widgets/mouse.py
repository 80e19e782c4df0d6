"""What a user does in the workbench, with the mouse alone."""

PANEL = ".xspde:not(.lm-mod-hidden)"


def button(page, name):
    return page.locator(PANEL).get_by_role("button", name=name, exact=True)


def press(page, name):
    button(page, name).click()


def tick(page, group, name, ticked=True):
    """`group` is "variables" or "covariates"."""
    page.locator(f".xspde-{group}").get_by_label(name, exact=True).set_checked(ticked)


def choose(page, menu, entry):
    page.locator(PANEL).get_by_label(menu, exact=True).select_option(label=entry)


def write(page, box, text):
    field = page.locator(PANEL).get_by_label(box, exact=True)
    field.fill(text)
    field.press("Enter")


def upload(page, thing, path):
    with page.expect_file_chooser() as chooser:
        page.get_by_text(f"Upload {thing}").click()
    chooser.value.set_files(path)


def see(page, text):
    page.locator(PANEL).get_by_text(text).first.wait_for()


def see_no(page, text):
    page.locator(PANEL).get_by_text(text).first.wait_for(state="hidden")


def is_in_view(part):
    """Whether all of it shows, with no scrolling of the page or of any box around it."""
    return part.evaluate(
        """part => new Promise(done => new IntersectionObserver(
            seen => done(seen[0].intersectionRatio > 0.995)
        ).observe(part))"""
    )


def download(page, kind, name, folder):
    press(page, kind)
    with page.expect_download() as started:
        page.get_by_role("link", name=name, exact=True).click()
    started.value.save_as(folder / name)
    return folder / name


def slide(page, name, share):
    """Click a slider's track, at this share of its length."""
    box = page.locator(f".xspde-{name} .noUi-base").bounding_box()
    page.mouse.click(box["x"] + share * box["width"], box["y"] + box["height"] / 2)


def copied_code(page):
    page.context.grant_permissions(["clipboard-read"])
    press(page, "Copy")
    return page.evaluate("navigator.clipboard.readText()")


def drag(page, start, right, down):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + right, start[1] + down, steps=4)
    page.mouse.up()


def cut_off(page):
    """The text of each box, label and button that is too small for what it holds."""
    parts = page.locator(PANEL).locator(".widget-box, .widget-gridbox, .widget-label, button")
    return parts.evaluate_all(
        """parts => parts.filter(part => part.offsetParent && (
            part.scrollWidth > part.clientWidth + 2 || part.scrollHeight > part.clientHeight + 4
        )).map(part => part.innerText)"""
    )
