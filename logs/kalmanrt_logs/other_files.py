"""Naming a file that is no log, by how it begins."""

import re

from kalmanrt.file_kind import FileKind, kind_of

_KINDS = {
    rb"\x89PNG\r\n": "a PNG picture",
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"GIF8[79]a": "a GIF picture",
    rb"II\*\0|MM\0\*": "a TIFF picture",
    rb"BM.{4}\0{4}": "a BMP picture",
    rb"RIFF.{4}WEBP": "a WebP picture",
    rb"RIFF.{4}WAVE|ID3[\x02-\x04]|OggS\0|fLaC": "a sound file",
    rb"RIFF.{4}AVI |\0.{3}ftyp|\x1a\x45\xdf\xa3": "a video",
    rb"%PDF-": "a PDF document",
    rb"\xd0\xcf\x11\xe0": "an old Office document (of workbooks, .xlsx is read)",
    rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar": "an archive other than zip or gzip",
    rb"(?i)\s*<(!doctype html|html|svg)": "a web page or a drawing",
}
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19\x1c-\x1f]")


def other_kind(head: bytes) -> str | None:
    """Of a file whose first few kilobytes are `head`, if it is known by them."""
    if found := next((kind for start, kind in _KINDS.items() if re.match(start, head, re.DOTALL)), None):
        return found
    return None if (ours := kind_of(head)) is FileKind.OTHER else ours.value


def is_binary(head: bytes) -> bool:
    """It is not text in UTF-8 or a code page. Zeros that stand for lost text do not count."""
    text = re.sub(rb"\0{64,}|\0+\Z", b"", head)
    return 20 * len(_CONTROLS.findall(text)) > len(text) or (bool(head) and not text)
