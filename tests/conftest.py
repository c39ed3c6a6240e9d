import gc


def pytest_collection_finish():
    # Compiling kernels sets off the garbage collector all the time; spare it the imported modules.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
