"""`edge-rul doctor`."""

import click

from edge_rul.cli import options, output


@click.command(epilog=options.examples("doctor", "doctor bundle --runtime tensorrt"))
@click.argument("bundle", default="starter")
@options.runtime
@click.option(
    "--self-test", is_flag=True, help="Only check that the bundle runs, and compile the code."
)
@options.as_json
def doctor(bundle: str, runtime: str, self_test: bool, as_json: bool) -> None:
    """Check this machine: ports, CAN, ROS, clock, runtimes and versions."""
    from edge_rul.device import doctor as checks

    output.report_checks(
        [checks.self_test(bundle, runtime)] if self_test else checks.doctor(bundle, runtime),
        as_json,
    )
