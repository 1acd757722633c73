from typing import Annotated

import typer

from kalmanrt_cli.options import Output, text_output


def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A built-in system.")], output: Output = None
) -> None:
    """Write a built-in system's file, with comments, to edit.

    \b
    Example: kalmanrt init vehicle -o car.toml
    """
    from kalmanrt import KalmanrtError
    from kalmanrt_models.systems.catalogue import built_in_text

    text = built_in_text(name)
    if output and output.is_file() and output.read_bytes() not in (b"", text.encode()):
        raise KalmanrtError(f"{output} exists, and may hold your edits. Remove it, or choose another name.")
    with text_output(output) as file:
        file.write(text)
