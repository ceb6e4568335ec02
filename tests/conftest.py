import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[1]
_OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",  # spares the search for network hardware
    "OMPI_MCA_mpi_yield_when_idle": "1",  # these two let tests share the cores
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads spin, on the core of another test
# Taken before MPI starts in this process and adds variables that would confuse a launcher.
ENVIRONMENT = _OPEN_MPI | dict(os.environ)

# For scripts/long_tests.sh. Each takes over three seconds, and CI has ten minutes for all.
_LONG = (
    "test_examples_make_good_controllers[own_matrices",
    "test_examples_make_good_controllers[fenicsx",
    "test_kuramoto_is_the_published_problem",
    "test_plan_solves_and_writes_nothing",
    "test_the_law_takes_a_side_between",
    "test_released_example[finite_elements",
    "test_a_flow_is_solved_with_the_full_models_riccati_law",
    "test_quick_reproduction",
    "test_allen_cahn_from_two_noisy_sensors",
    "test_gymnasiums_pendulum_is_swung_up",
    "test_it_outlives_a_launcher",
    "test_a_result_replaces_it",
    "test_a_fit_resumes_after_a_kill",
    "test_init_states_each_case[wake",
    "test_fokker_planck_keeps_its_mass",
    "test_the_pendulum_swings_up_as_dynamic_programming_does",
    "test_a_nan_on_one_rank_is_named",
    "test_a_swing_up_on_euler_steps",
    "test_the_gallery_runs",
    "test_the_first_tutorial_leads_to_compiled_c",
    "test_allen_cahn_from_its_own_start_and_others",
    "test_functions_give_what_matrices_give",
    "test_study_resumes_and_observes_orders",
    "test_failures_leave_an_earlier_result",
    "test_doctor_spots_a_launcher",
    "test_the_verdict_is_that_of_an_independent_judge",
    "test_a_better_basin_is_found[4",
    "test_a_mode_that_the_sensors_cannot_see",
    "test_the_wake_sheds",
    "test_released_pendulum",
    "test_simulate_takes_the_steps",
    "test_many_growing_modes",
    "test_few_growing_modes",
    "test_an_overbearing_riccati_law_fades",
    "test_a_poor_law_tries_restarts",
    "test_a_wave_on_any_number_of_ranks",
    "test_an_exception_on_one_rank_ends_the_job_with_one_message[3",
    "test_only_a_sub_communicator_calls_the_package",
    "test_a_stopped_solve_resumes_on_other_ranks",
    "test_ranks_start_together_without_a_ready_kernel_cache",
    "test_auto_fits_a_law_where_a_grid_cannot_reach",
    "test_the_fitted_law_is_the_riccati_law_at_the_target",
    "test_the_fitted_law_knows_where_its_data_end",
    "test_a_function_model_takes_the_fitted_law",
    "test_the_controller_is_in_the_output_folder[2",
    "test_pod_of_a_file[3",
    "test_no_controller_is_worse_than_the_riccati_law[settings1",
    "test_a_large_linear_step_gets_its_riccati_law_at_once",
    "test_a_large_map_is_reduced",
    "test_another_kind_of_law_replaces_a_saved_one_whole",
    "test_an_unstable_rotor_whose_cost",
    "test_a_run_that_leaves_a_functions_domain",
    "test_the_optimiser_converges_under_a_linear_cost",
    "test_a_rare_kind_of_start",
    "test_released_example[own_matrices",
    "test_no_state_makes_a_control_break",
    "test_a_simulator_with_a_memory",
    "test_the_fields_linear_systems_get_the_optimal_law[cbm",
    "test_the_fields_linear_systems_get_the_optimal_law[iss",
    "test_a_simulator_from_a_problem_file",
    "test_a_bound_comes_before_the_set_point",
    "test_the_papers_recipe_on_allen_cahn",
    "test_bounds_that_are_never_reached",
    "test_every_law_is_made_on_a_learnt_model",
    "test_a_list_of_controls_is_judged_too",
    "test_petsc_options_arrive",
    "test_minimum_time_is_judged_and_reported",
    "test_a_discounted_way_to_a_target_set",
    "test_the_examples_of_the_library",
    "test_a_finite_control_set_is_never_left",
    "test_separate_code_does_not_refute_a_certificate[1000",
    "test_a_tiny_discount_converges",
    "test_no_rank_factors_a_whole_finite_element_matrix",
    "test_bad_input_gives_one_message_and_status_2[3",
    "test_bad_input_gives_one_message_and_status_2[2-arguments5",
    "test_bad_input_gives_one_message_and_status_2[2-arguments4",
    "test_the_headline_names_what_was_not_checked",
    "test_a_large_model_keeps_its_bound",
    "test_an_accented_name_in_an_ascii_locale",
    "test_lqr_of_a_large_model_comes",
    "test_a_mismatch_in_another_equation",
    "test_an_unstable_plant_is_learnt_from_noisy_runs_under_feedback[1",
    "test_an_unstable_plant_is_learnt_from_noisy_runs_under_feedback[2",
    "test_wide_bounds_do_not_make",
    "test_orders_are_at_least_those_proved[vertices",
    "test_the_promise_holds_on_random_plants[2",
    "test_a_loop_that_rests_on_a_kink",
    "test_steel_profile",
    "test_pod_of_a_file[2",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(_LONG):
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def few_closed_loops(request):
    """The searches and the certificate take a tenth of their closed loops, unless a test is about those."""
    if request.node.get_closest_marker("long") or request.node.get_closest_marker("all_closed_loops"):
        yield
        return
    import hjbpod_mpi.pipeline.solve  # noqa: F401  # first, or its modules would keep the changed options
    from hjbpod_mpi.safety import certificate, region, safeguarding
    from hjbpod_mpi.synthesis import repair

    with ExitStack() as stack:
        for module, name, changes in (
            (certificate, "CertificateOptions", {"starts": 200, "worthwhile_starts": 50, "budget": 1e7}),
            (region, "RegionOptions", {"first_probes": 48, "probes": 96, "rounds": 2}),
            (safeguarding, "SafeguardingOptions", {"starts": 200}),
            (repair, "RepairOptions", {"starts": 100, "repairs": 1}),
        ):
            stack.enter_context(mock.patch.object(module, name, partial(getattr(module, name), **changes)))
        yield


@contextmanager
def quick_fits(polishing=None, **changes):
    """A context in which a fit takes a second or two."""
    from hjbpod_mpi.synthesis.fitted import polishing as polisher
    from hjbpod_mpi.synthesis.fitted import rounds, sides

    of_rounds = {"depth": 2, "widths": (32,), "wide": 48, "steps": 400, "batch": 256, "wide_batch": 256, "starts": 64}
    of_rounds |= {"examples": 3000, "usual_rounds": 2, "most_rounds": 2, "most_long_rounds": 2} | changes
    of_polishing = {"work": 1e11, "runs": 128, "least_share": 0, "drawn": 1000, "extreme": 150} | (polishing or {})
    of_sides = {"rounds": 2, "examples": 3000, "steps": 300, "drawn": 3000, "gate_starts": 500, "gate_steps": 400}
    with (
        mock.patch.object(rounds, "FitOptions", partial(rounds.FitOptions, **of_rounds)),
        mock.patch.object(polisher, "PolishingOptions", partial(polisher.PolishingOptions, **of_polishing)),
        mock.patch.object(sides, "SidesOptions", partial(sides.SidesOptions, **of_sides)),
    ):
        yield


def command(ranks, *arguments):
    launcher = [ENVIRONMENT.get("HJBPOD_LAUNCHER", "mpiexec"), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, arguments)]


@pytest.fixture
def python(tmp_path):
    """Runs Python on that many ranks (0: no launcher) in a scratch folder, with a time limit."""

    def run(ranks, *arguments, status=0, env=None, timeout=200):
        options = {"cwd": tmp_path, "env": ENVIRONMENT | (env or {}), "text": True, "stdin": subprocess.DEVNULL}
        process = subprocess.Popen(
            command(ranks, *arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
        )
        try:
            out, errors = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # not kill, so that the launcher takes its ranks along
        assert process.returncode == status or (status is None and process.returncode), out + errors
        return subprocess.CompletedProcess(arguments, process.returncode, out, errors)

    return run


@pytest.fixture
def hjbpod(python):
    return lambda ranks, *arguments, **options: python(ranks, "-m", "hjbpod_mpi", *arguments, **options)


@pytest.fixture
def shared_folder(comm, tmp_path):
    """A scratch folder that is the same on all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()


@pytest.fixture
def field_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.exists():
        pytest.skip("the benchmark data is not beside the checkout, in ../shared/data")
    return folder


@pytest.fixture
def steel_file(field_data):
    return field_data / "steel_profile.toml"


def with_euler_steps(path, folder):
    """A copy of a released problem file, upgraded as the release notes say to keep the steps that it had."""
    copy = folder / "stated.toml"
    copy.write_text(path.read_text().replace("[time]", '[time]\nstepping = "semi-implicit"'))
    return copy
