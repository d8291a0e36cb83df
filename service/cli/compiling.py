"""`compile`."""


def compile_estimator() -> None:
    """Compile the default estimator now, so that no later command has to. Needs Numba."""
    from cellgauge.service.scheduling import acceleration

    acceleration.compile_now()
    print(f"compiled, in {acceleration.cache_folder()}")
