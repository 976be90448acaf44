"""Forks, under whichever OpenMP runtime is loaded. `.ci/run` repeats these under LLVM's."""

from sklearn_asaga._kernels import kernels

from .test_process import run_script

IN_A_CHILD = """
        def in_a_child(function):
            if not (child := os.fork()):
                signal.alarm(100)
                os._exit(function())
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
"""
THREADS_IN_A_CHILD = 4 if kernels.can_end_team() else 1


def test_fits_work_on_both_sides_of_a_fork():
    run_script(f"""{IN_A_CHILD}
        def fit_and_fork():
            own = threads_of_an_optimal_fit(4)
            return 10 * own + in_a_child(lambda: threads_of_an_optimal_fit(4))

        for _ in range(2):  # before the parent has used threads, and after
            assert in_a_child(fit_and_fork) == 11 * {THREADS_IN_A_CHILD}
            assert threads_of_an_optimal_fit(4) == 4
    """)


def test_a_child_does_not_wait_for_threads_that_another_library_started():
    run_script(f"""{IN_A_CHILD}
        import ctypes, shutil, tempfile
        from sklearn_asaga._kernels import kernels
        with tempfile.TemporaryDirectory() as folder:
            other = ctypes.CDLL(shutil.copy(kernels.__file__, folder + "/other.so"))
            nothing = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p)
            other.GOMP_parallel(nothing, None, 4, 0)
            assert in_a_child(lambda: threads_of_an_optimal_fit(4)) == 1
    """)


def test_a_fork_during_a_threaded_fit():
    run_script(f"""{IN_A_CHILD}
        from concurrent.futures import ThreadPoolExecutor
        threads_of_an_optimal_fit(2)
        with ThreadPoolExecutor(1) as pool:
            fits = [pool.submit(threads_of_an_optimal_fit, 3) for _ in range(30)]
            for _ in range(10):
                assert in_a_child(int) == 0
                assert threads_of_an_optimal_fit(2) == 2
            assert {{fit.result() for fit in fits}} == {{3}}
    """)


def test_a_fork_keeps_the_parents_limits():
    run_script(f"""{IN_A_CHILD}
        from threadpoolctl import threadpool_limits
        threads_of_an_optimal_fit(2)
        with threadpool_limits(1, "openmp"):
            in_a_child(int)
            assert threads_of_an_optimal_fit(-1) == 1
    """)


def test_the_import_alone_leaves_other_libraries_forks_alone():
    run_script(f"""{IN_A_CHILD}
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn_asaga._kernels import forks

        rows = np.random.default_rng(0).normal(size=(5000, 10))
        def boost(n_trees):
            HistGradientBoostingRegressor(max_iter=n_trees).fit(rows, rows[:, 0])

        for _ in range(3):
            (thread := threading.Thread(target=boost, args=[10])).start()
            for _ in range(4):
                boost(1)
                assert in_a_child(int) == 0
            thread.join()
        assert not forks._team_was_ended
    """)
