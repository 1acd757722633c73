from kalmanrt_cli.extras import require
from kalmanrt_cli.options import RequiredOutput, SourceArgument, SystemOption, Variant, draft_of
from kalmanrt_cli.terminal import say, warn


def export(
    source: SourceArgument, output: RequiredOutput, system: SystemOption = None, variant: Variant = None
) -> None:
    """Write a model file, after checking that it computes what its filter does.

    \b
    Example: kalmanrt export car.safetensors -o car.onnx
    """
    require("train")
    from kalmanrt_export.model_file import export_onnx
    from kalmanrt_export.sources import open_source

    with draft_of(output, source, system) as draft:
        size = draft.write_bytes(export_onnx(open_source(source, system, variant, warn).filter))
    say(f"Wrote {output} ({size / 1024:,.0f} KiB). It agrees with the torch filter.")
