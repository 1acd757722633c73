"""GPS time, which has run ahead of UTC by each leap second since 1980."""

import numpy as np

from kalmanrt_logs.recordings.recording import DAY, SECOND, Nanoseconds

GPS_EPOCH = 3657 * DAY  # 1980-01-06
WEEK = 7 * DAY
# The months that began after a leap second, from the IERS's Bulletin C.
_LEAPS = "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01"
_LEAPS += " 2006-01 2009-01 2012-07 2015-07 2017-01"


def utc_of(gps: Nanoseconds) -> Nanoseconds:
    """`gps` counts from 1970 on the GPS calendar. All get the first one's leap seconds, so that no step is lost."""
    months = np.array(_LEAPS.split(), "datetime64[ns]").astype(np.int64)
    starts = months + SECOND * np.arange(1, len(months) + 1)
    return gps - SECOND * int(np.searchsorted(starts, gps[0], "right")) if len(gps) else gps
