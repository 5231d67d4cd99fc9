"""JSON logs on standard error, one object a line, libraries' included."""

import errno
import logging
import sys
import traceback
from typing import Any, TextIO

import structlog


def _without_text(exc_info: Any) -> str:
    """Types and stack frames only: an exception's text can quote a key, a reading or a header."""
    error, seen, parts = exc_info[1], set(), []
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        name = type(error).__qualname__
        if isinstance(error, OSError) and error.errno in errno.errorcode:
            name += f" ({errno.errorcode[error.errno or 0]})"
        parts.append("".join(traceback.format_tb(error.__traceback__)) + name)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return "\nwhich led to:\n".join(reversed(parts))


def configure_logging(level: str, stream: TextIO | None = None, **constant: object) -> None:
    common: list[Any] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper("iso", utc=True)]
    common.append(lambda _logger, _method, event: event | constant)
    structlog.configure(
        processors=[*common, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    handler = logging.StreamHandler(stream or sys.stderr)
    render: list[Any] = [
        structlog.stdlib.ProcessorFormatter.remove_processors_meta,
        structlog.processors.ExceptionRenderer(_without_text),
        structlog.processors.JSONRenderer(),
    ]
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=render, foreign_pre_chain=common))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("driftline").setLevel(level.upper())
    # The client logs every failed attempt to connect; the connector says it once.
    # Never DEBUG: there it logs whole requests, with passwords and records.
    for noisy in ("aiokafka", "asyncio"):
        logging.getLogger(noisy).setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
