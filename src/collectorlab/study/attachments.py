"""Extract and validate the images that are embedded in a Markdown cell."""

import re
from base64 import b64decode
from io import BytesIO
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from collectorlab.errors import InputError

MAX_IMAGE_BYTES, MAX_IMAGE_PIXELS = 20_000_000, 50_000_000
IMAGE_MARKER = re.compile(r"\0(\d+)\0")
_RASTER_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP")
_MAX_SIDE_PIXELS = 3000  # About 460 dpi across the text width of an A4 page.
# Code, which is left unchanged, or an image in Markdown or HTML syntax.
_IMAGE = re.compile(
    r"(?s)(?P<fence>`+|~~~).*?(?P=fence)"
    r"|!\[(?P<alt>(?:[^\[\]]|\[[^\[\]]*\])*)\]\(<?"
    r"""(?P<url>(?:attachment|data):(?:[^()<>"\n]|\([^()\n]*\))+)>?(?: *"[^"\n]*")?\)"""
    r"""|<img\b[^<>]*?\bsrc=["'](?P<src>(?:attachment|data):[^"']+)["'][^<>]*>"""
)


def _convert_image(content: bytes) -> dict[str, bytes]:
    """Return a raster image re-encoded without metadata, or a well-formed SVG, by MIME type."""
    from PIL import Image, ImageOps

    if len(content) > MAX_IMAGE_BYTES:
        raise ValueError(f"it is larger than {MAX_IMAGE_BYTES / 1e6:.0f} MB")
    try:
        if content.lstrip().startswith(b"<") and ElementTree.XML(content).tag.endswith("}svg"):
            return {"image/svg+xml": content}
        source = Image.open(BytesIO(content), formats=_RASTER_FORMATS)
        if source.width * source.height > MAX_IMAGE_PIXELS:
            raise Image.DecompressionBombError
        upright = ImageOps.exif_transpose(source).convert("RGBA")
    except Image.DecompressionBombError:
        raise ValueError(f"it has more than {MAX_IMAGE_PIXELS / 1e6:.0f} million pixels") from None
    except OSError, SyntaxError:
        raise ValueError(f"it is not a valid {', '.join(_RASTER_FORMATS)} or SVG image") from None
    upright.thumbnail((_MAX_SIDE_PIXELS, _MAX_SIDE_PIXELS))
    flattened = Image.new("RGB", upright.size, "white")
    flattened.paste(upright, mask=upright)
    image_format = "jpeg" if source.format in ("JPEG", "MPO") else "png"
    flattened.save(buffer := BytesIO(), image_format, quality=90)
    return {f"image/{image_format}": buffer.getvalue()}


def extract_images(
    markdown: str, attachments: dict[str, Any]
) -> tuple[str, list[tuple[dict[str, bytes], str]]]:
    """Replace each image by an `IMAGE_MARKER` with its index. Also return (formats, caption)s."""
    images: list[tuple[dict[str, bytes], str]] = []

    def replace_image(match: re.Match[str]) -> str:
        if match["fence"]:
            return match[0]
        scheme, _, name = (match["url"] or match["src"]).strip().partition(":")
        html_alt = re.search(r"""\balt=(["'])(.*?)\1""", match[0])
        caption = match["alt"] or (html_alt[2] if html_alt else "")
        if scheme == "data":
            name, bundle = caption, {"": name.partition(",")[2]}
        else:
            bundle = attachments.get(name) or attachments.get(unquote(name), {})
        try:
            if not bundle:
                raise ValueError("its cell has no attachment of that name")
            text = "".join(next(iter(bundle.values())))  # Base64, or the text of an SVG.
            formats = _convert_image(text.encode() if "<" in text else b64decode(text))
        except ValueError as error:
            raise InputError(
                f"the pasted image {name[:60]!r} cannot be shown, since {error}"
            ) from None
        is_file_name = re.fullmatch(r"(?i).*\.(png|jpe?g|gif|webp|bmp|svg)", caption)
        images.append((formats, "" if is_file_name else caption))  # Jupyter's default alt text.
        return f"\0{len(images) - 1}\0"

    return _IMAGE.sub(replace_image, markdown.replace("\0", "")), images
