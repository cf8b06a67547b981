"""An animated GIF of paths."""

from typing import BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image  # Comes with matplotlib.

from . import spatial
from .fonts import make_legible
from .layout import finish, new_figure, spatial_size, views
from .scene import Scene
from .view import BLACK, BLUE, SKY

_FRAMES = 40


def animate(scene: Scene, file: BinaryIO) -> None:
    paths, times = scene.paths()[:4], scene["times"]
    figure = new_figure(*spatial_size(scene))
    figure.set_dpi(110)
    drawn = views(figure, scene)
    for view in drawn:
        if scene.source == "bridge":
            spatial.ends(view, scene)
        else:
            view.shape(scene.model.template, BLACK, "template")
        view.key("moving shapes", color=BLUE, marker="o", markersize=3)
        view.ax.update_datalim(paths[..., view.axes].reshape(-1, 2))
    finish(figure, drawn, scene, "t = 0", figure.get_figwidth())
    make_legible(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # The axes must hold still.
    still = {artist for view in drawn for artist in view.ax.get_children()}

    frames = []
    for time in np.linspace(0, times[-1], _FRAMES):
        k = min(int(np.searchsorted(times, time, "right")), len(times) - 1)
        share = (time - times[k - 1]) / (times[k] - times[k - 1])
        so_far = np.concatenate([paths[:, :k], (1 - share) * paths[:, k - 1 : k] + share * paths[:, k : k + 1]], axis=1)
        for view in drawn:
            spatial.tracks(view, so_far, SKY, None)
            for shape in so_far[:, -1]:
                view.shape(shape, BLUE)
        figure.suptitle(f"t = {time:.2f}", x=0.02, ha="left")
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        for artist in {artist for view in drawn for artist in view.ax.get_children()} - still:
            artist.remove()
    durations = [80] * (_FRAMES - 1) + [1200]
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
