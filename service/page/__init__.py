"""The page at `/`: static files that call the same routes as any other client."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from service.kinds import EXAMPLES, PATHS, examples

router = APIRouter(include_in_schema=False)

_HERE = Path(__file__).parent
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".csv": "text/csv",
}
_FILES = {
    file.name: file
    for folder in (_HERE, EXAMPLES)
    for file in folder.iterdir()
    if file.suffix in _TYPES
}
# A report is shown in a frame, which inherits this policy and needs inline styles and pictures.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}


@router.get("/")
def index() -> FileResponse:
    return page_file("index.html")


@router.get("/page/examples")
def example_names() -> list[str]:
    return [name for kind in PATHS for name in examples(kind)]


@router.get("/page/{name}")
def page_file(name: str) -> FileResponse:
    if (file := _FILES.get(name)) is None:
        raise HTTPException(404, "The page has no such file.")
    return FileResponse(file, headers=_HEADERS, media_type=_TYPES[file.suffix])
