import io
import logging

from ax.utils.common.logger import ROOT_LOGGER, get_logger

from botorch_extreme.ax import quiet


def test_only_errors_pass_and_only_inside_the_block():
    logger = get_logger("ax.test")
    ROOT_LOGGER.addHandler(handler := logging.StreamHandler(stream := io.StringIO()))
    try:
        with quiet():
            with quiet():
                logger.error("an error")
            logger.warning("hidden")
        logger.info("shown")
    finally:
        ROOT_LOGGER.removeHandler(handler)
    assert stream.getvalue() == "an error\nshown\n"
