"""Runs in the peers' own environment: PEER [SOURCE TARGET OUT.npz]..., on one thread.

Writes the target pixel on which each source pixel lands, the processor time and the peak memory.
The settings are the best of those tried: for ANTs, Mattes rather than cross-correlation.
"""

import os
import resource
import sys
import time

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import numpy as np
import PIL.Image


def grey(path):
    """With its background at 0, which the peers assume beyond the image."""
    values = np.asarray(PIL.Image.open(path).convert("L"), np.float32)
    return 255 - values if np.median(values[[0, -1]]) > 127 else values


def antspyx():
    import ants

    def register(source, target):
        fixed, moving = ants.from_numpy(source), ants.from_numpy(target)
        fit = ants.registration(
            fixed, moving, "SyNRA", reg_iterations=(100, 70, 50, 20), random_seed=1
        )
        return lambda: [
            ants.apply_transforms(
                fixed, ants.from_numpy(axis), fit["fwdtransforms"], defaultvalue=-9
            ).numpy()
            for axis in np.indices(target.shape, np.float32)[::-1]
        ]

    return register


def elastix(spacing):
    import itk

    parameters = itk.ParameterObject.New()
    for model in ("affine", "bspline"):
        step = parameters.GetDefaultParameterMap(model, 4, float(spacing))
        step["MaximumNumberOfIterations"] = ["500"]
        step["AutomaticTransformInitialization"] = ["true"]
        step["AutomaticTransformInitializationMethod"] = ["CenterOfGravity"]
        step["WriteResultImage"] = ["false"]
        parameters.AddParameterMap(step)
    itk.ElastixRegistrationMethod, itk.TransformixFilter  # noqa: B018  (they load on first use)

    def register(source, target):
        images = itk.image_from_array(source), itk.image_from_array(target)
        _, fit = itk.elastix_registration_method(*images, parameter_object=parameters)
        return lambda: (
            np.indices(source.shape)[::-1]
            + np.moveaxis(
                itk.array_from_image(itk.transformix_deformation_field(images[1], fit)), -1, 0
            )
        )

    return register


def greedy(linear, deformable):
    """Its affine step often fails from one start, so it searches round that."""
    import SimpleITK
    from picsl_greedy import GreedyFloat2D

    metrics = {"ncc8": "NCC 8x8", "nmi": "NMI", "ssd": "SSD"}
    common = "-threads 1 -V 0 -i f m -m"
    steps = [
        f"{metrics[linear]} -a -dof 6 -ia-image-centers -search 300 10 30 -n 50x50x0x0 -o rigid",
        f"{metrics[linear]} -a -ia rigid -n 100x50x10x0 -o affine",
        f"{metrics[deformable]} -it affine -n 100x100x50x10 -s 6vox 2vox -o warp",
    ]

    def register(source, target):
        tool, image = GreedyFloat2D(), SimpleITK.GetImageFromArray
        tool.execute(f"{common} {steps[0]}", f=image(source), m=image(target), rigid=None)
        tool.execute(f"{common} {steps[1]}", affine=None)
        tool.execute(f"{common} {steps[2]}", warp=None)

        def carried(axis):
            command = "-threads 1 -V 0 -rf f -rb -9 -rm axis moved -r warp affine"
            tool.execute(command, axis=image(axis), moved=None)
            return SimpleITK.GetArrayFromImage(tool["moved"])

        return lambda: [carried(axis) for axis in np.indices(target.shape, np.float32)[::-1]]

    return register


if __name__ == "__main__":
    peer, *jobs = sys.argv[1:]
    name, *setting = peer.split("-")
    register = {"antspyx": antspyx, "elastix": elastix, "greedy": greedy}[name](*setting)
    for source, target, out in zip(jobs[::3], jobs[1::3], jobs[2::3], strict=True):
        start = time.process_time()
        landed = register(grey(source), grey(target))
        seconds = time.process_time() - start
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        np.savez(out, landed=landed(), seconds=seconds, gigabytes=gigabytes)
