"""The papers that `reproduce` reports on. Nothing else imports this, so loading a problem stays cheap."""

from . import butt_report, khondaker_report, kumar_report, shah_report, zamir_report

PAPERS = {
    module.PAPER.name: module.PAPER
    for module in (khondaker_report, kumar_report, shah_report, zamir_report, butt_report)
}
