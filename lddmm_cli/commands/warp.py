"""Define the subcommand that deforms points, meshes and images."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from . import options
from .console import show_notices


@click.command("warp")
@click.argument("result", type=options.PATH)
@click.argument("thing", type=options.PATH, metavar="OBJECT")
@options.output("<stem>.warped.<ending>")
@click.option("--from", "source", metavar="SPECIMEN", help="Whose coordinates it is in.  [default: the template's]")
@click.option("--shape", metavar="SPECIMEN", help="Goal: this specimen, in its own coordinates.")
@click.option("--template", is_flag=True, help="Goal: the template.")
@click.option("--mode", type=click.IntRange(1), metavar="K", help="Goal: the mean shape, moved along this mode")
@click.option("--sd", type=float, metavar="X", help="by so many standard deviations.")
@click.option("--at", multiple=True, metavar="COVARIATE=X", help="Goal: the mean shape at this value. Repeat for more.")
@click.option("--samples", type=click.IntRange(1, 10**6), metavar="N", help="Goal: N random shapes, a file for each.")
@click.option("--seed", type=click.IntRange(0), default=0, help="For the samples and the bridges.  [default: 0]")
@click.option("--inverse", is_flag=True, help="Go back, from the goal to the start.")
@click.option("--exact", is_flag=True, help="Take the landmarks all the way, their own variation and error included.")
@click.option("--keep-pose", is_flag=True, help="Change the shape, and leave the object where it is.")
@click.option("--volume", is_flag=True, help="Write each vertex's or voxel's change of volume too.")
@click.option(
    "--bridges", type=click.IntRange(0, 1024), default=0, help="Write its spread over so many, which is no error bar."
)
@click.option(
    "--space", type=click.Choice(["RAS", "LPS"]), help="Of the object or the landmarks, whichever does not say."
)
@click.option("--like", type=options.PATH, metavar="IMAGE", help="Give the output this image's grid.")
@click.option("--interpolation", type=click.Choice(["linear", "nearest"]), help="[default: nearest for labels]")
@click.option(
    "--pixel-size",
    type=click.FloatRange(1e-12, 1e12),
    metavar="X",
    help="In the landmarks' unit.  [default: their scale]",
)
@click.option("--y-up/--y-down", default=None, help="In a picture.  [default: as the landmark file has it, else down]")
@click.option("--form", type=click.Choice(["qform", "sform", "pixdim"]), help="Of a NIfTI in which they differ.")
@click.option("--as-stored", is_flag=True, help="Ignore an EXIF turn, a scan's unit and a surface's transform.")
@options.jobs
@options.quiet
def warp(
    result: Path,
    thing: Path,
    output: Path | None,
    at: Sequence[str],
    jobs: int | None,
    quiet: bool,
    force: bool,
    **others: Any,
) -> None:
    """Deform points, a mesh or an image with the model of a result.

    A SPECIMEN is a shape's name in the result, its position from 1, or a file with its landmarks.

    \b
    OBJECT is one of:
      points   .npy, or a landmark file
      a mesh   .ply .obj .stl .off .glb .vtk .vtp .vtu .gii, or FreeSurfer's
      an image .png .jpg .tif .bmp .nii .nii.gz .nrrd .nhdr .mha .mhd .mgz .hdr
    """
    from dataclasses import fields

    from ..io.results.file import open_result
    from ..jobs.job import Run
    from ..report.facts import summarise_warp
    from ..runtime.workers import keep_freed_memory
    from ..warping.request import WarpRequest
    from ..warping.warper import ObjectOptions
    from ..workflows.warp import run_warp

    covariates = {}
    for assignment in at:
        title, _, value = assignment.partition("=")
        covariates[title.strip()] = value.strip()
    if len(covariates) < len(at) or not all(covariates.values()):
        raise click.UsageError("Give each covariate once, as in --at age=60 --at sex=f.")
    if others["bridges"] == 1 or math.isnan(others["pixel_size"] or 0):
        raise click.UsageError("--bridges must be 0, or 2 or more, and --pixel-size a number.")

    # Each of the other options is named as a field of one of these two.
    handling = ObjectOptions(**{field.name: others.pop(field.name) for field in fields(ObjectOptions)})
    request = WarpRequest(at=covariates, **others)
    keep_freed_memory()
    with show_notices(quiet) as console, open_result(result) as opened:
        run = Run(output, jobs, progress=console.progress, force=force)
        outcome = run_warp(opened, thing, request, handling, run)
    click.echo(summarise_warp(outcome))
