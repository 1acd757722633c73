/* Late readings. The ring holds the latest readings, and `before` is the track as it was before the oldest of them. */
static $real *kept_reading(${name}_state *state, int place)
{
    return state->ring[(state->oldest + place) % ${NAME}_RING_SIZE];
}

/* Makes room for one more. `spare` is room for a state. */
static void forget_oldest(${name}_state *state, $real *spare)
{
    if (advance(state->before, kept_reading(state, 0), spare)) {
        copy(state->before, spare, S);
    }
    state->oldest = (state->oldest + 1) % ${NAME}_RING_SIZE;
    state->kept--;
    state->has_forgotten = 1;
}

/* How many of the kept readings come before one that is `delay` late, or -1 if it is too late.
 * `lead` takes the time from it to the next of them. */
static int place_of(${name}_state *state, $real delay, $real *lead)
{
    const $real slack = 1e-3$f * ${NAME}_DT; /* for the rounding of a sum of steps */
    const bool is_allowed = delay <= (${NAME}_MAX_DELAY + slack);
    *lead = delay;
    for (int place = state->kept - 1; is_allowed && (place >= 0); place--) {
        const $real step = kept_reading(state, place)[WIDTH - 1];
        if ((*lead <= (step + slack)) || ((place == 0) && (state->has_forgotten == 0))) {
            return place;
        }
        *lead -= step;
    }
    return -1;
}

/* Steps the kept readings again, with `reading` before the one at `place`. After an error, all is as it was. */
static int put_in_place(${name}_state *state, const $real *reading, int place, $real lead, $real *next)
{
    $real last[S];
    $real late[WIDTH];
    $real following[WIDTH];
    int status = ${NAME}_OK;
    copy(late, reading, WIDTH);
    copy(following, kept_reading(state, place), WIDTH);
    /* A track's first reading has the usual step, whichever that turns out to be. */
    late[WIDTH - 1] = ((place == 0) && (state->has_forgotten == 0)) ? ${NAME}_DT : (following[WIDTH - 1] - lead);
    late[WIDTH - 1] = (late[WIDTH - 1] < 0.0$f) ? 0.0$f : late[WIDTH - 1];
    following[WIDTH - 1] = lead;
    copy(next, state->before, S);
    for (int k = 0; (status == ${NAME}_OK) && (k < state->kept); k++) {
        const $real *const own = (k == place) ? following : kept_reading(state, k);
        if (k == place) {
            copy(last, next, S);
            status = judged(last, late, next);
        }
        copy(last, next, S);
        if (status == ${NAME}_OK) {
            status = advance(last, own, next) ? ${NAME}_OK : ${NAME}_RESULT_NOT_FINITE;
        }
    }
    if (status == ${NAME}_OK) {
        for (int k = state->kept; k > (place + 1); k--) {
            copy(kept_reading(state, k), kept_reading(state, k - 1), WIDTH);
        }
        copy(kept_reading(state, place), late, WIDTH);
        copy(kept_reading(state, place + 1), following, WIDTH);
        state->kept++;
    }
    return status;
}

/* Keeps a reading that is no late one. `values` is the track before it. */
static void remember(${name}_state *state, const $real *values, const $real *reading)
{
    $real *const own = kept_reading(state, state->kept);
    if (state->kept == 0) {
        copy(state->before, values, S);
        state->has_forgotten = has_started(values) ? 1 : state->has_forgotten;
    }
    copy(own, reading, WIDTH);
    own[WIDTH - 1] = (isnan(own[WIDTH - 1]) != 0) ? ${NAME}_DT : own[WIDTH - 1];
    state->kept++;
}

/* Starts the track afresh with a late reading, and moves it on to the newest time. Returns whether it could. */
SELDOM static bool restart_late(${name}_state *state, const $real *reading, $real *next)
{
    $real fresh[S];
    $real blank[WIDTH];
    if (afresh(NULL, reading, fresh) == NO_START) {
        return false;
    }
    for (int i = 0; i < WIDTH; i++) {
        blank[i] = ($real)NAN;
    }
    blank[WIDTH - 1] = -reading[WIDTH - 1];
    if (!has_started(fresh)) {
        return false;
    }
    if (!advance(fresh, blank, next)) {
        return false;
    }
    end_refusals(state);
    state->kept = 0;
    remember(state, fresh, blank);
    return true;
}

int ${name}_step(${name}_state *state, const $real *reading, $real *estimate, $real *covariance)
{
    $real next[S];
    $real lead = 0.0$f;
    bool is_fresh = false;
    int place = -1;
    int status;
    if (has_infinity(reading)) {
        return ${NAME}_BAD_READING;
    }
    if (reading[WIDTH - 1] < 0.0$f) {
        place = place_of(state, -reading[WIDTH - 1], &lead);
    }
    if (place >= 0) {
        status = put_in_place(state, reading, place, lead, next);
        if (status == ${NAME}_OK) {
            after_accepted(state, reading);
        } else {
            after_misfit(state, reading);
            if (state->refusals >= ${NAME}_PATIENCE) {
                is_fresh = restart_late(state, reading, next);
            }
            status = is_fresh ? ${NAME}_OK : status;
        }
        if (status == ${NAME}_OK) {
            read_out(next, estimate, covariance);
        }
    } else {
        status = step_on(state, reading, next, &is_fresh, estimate, covariance);
        if (is_fresh) {
            state->kept = 0;
            state->has_forgotten = 1;
        } else if (status == ${NAME}_OK) {
            remember(state, state->values, reading);
        } else {
            /* A refused reading is not kept. */
        }
    }
    conclude(state, status, is_fresh, next);
    if (state->kept == ${NAME}_RING_SIZE) {
        forget_oldest(state, next);
    }
    return status;
}
