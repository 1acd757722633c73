/* The rules of the Python runtime, for a reading that would ruin a track and a track that no reading fits. */
static const $real turns[M] = {$turns}; /* 0 for a state that is no angle and no rotation */
static const bool waits[M] = {$waits}; /* its start reads observations */

typedef struct {
    bool exists;
    $real mean[M];
    $real std[M];
} prediction;

static $real std_of(const $real *values, int i)
{
#if ${NAME}_HAS_COVARIANCE > 0
    const int k = (axes[i] < 0) ? axes[i + 1] : axes[i];
    return sqrt$f(fabs$f(values[(TRIANGLE + (k * E)) - ((k * (k - 1)) / 2)]));
#else
    (void)values;
    (void)i;
    return $plain_std;
#endif
}

static bool is_calm(const $real *before, const $real *after)
{
#ifdef SCORE
    if (after[SCORE] < ($healthy / 4.0$f)) { /* any outlier adds more */
        return true;
    }
#endif
    for (int i = 0; i < M; i++) {
        if (!(fabs$f(after[i] - before[i]) <= ($wild * std_of(after, i)))) {
            return false;
        }
    }
    return true;
}

/* The step with no observations. */
static void predict(prediction *prior, const $real *before, const $real *reading, $real *spare)
{
    $real blank[WIDTH];
    for (int i = 0; i < WIDTH; i++) {
        blank[i] = (i < N) ? ($real)NAN : reading[i];
    }
    prior->exists = advance(before, blank, spare);
    prior->exists = prior->exists && (spare[RUNNING] != 0.0$f);
    for (int i = 0; i < M; i++) {
        prior->mean[i] = spare[i];
        prior->std[i] = std_of(spare, i);
    }
}

#if ${NAME}_NUM_ERRORS < ${NAME}_NUM_STATES
/* The rotation vector that leads from one quaternion to another. */
static void turn_between($real *axis, const $real *from, const $real *to)
{
    $real w = from[0] * to[0];
    $real length = 0.0$f;
    for (int i = 1; i < 4; i++) {
        const int j = (i % 3) + 1;
        const int k = (j % 3) + 1;
        axis[i - 1] = (((from[0] * to[i]) - (to[0] * from[i])) - (from[j] * to[k])) + (from[k] * to[j]);
        w += from[i] * to[i];
        length += axis[i - 1] * axis[i - 1];
    }
    length = sqrt$f(length) + 1e-30$f;
    for (int i = 0; i < 3; i++) {
        axis[i] *= (2.0$f * atan2$f(length, fabs$f(w))) / length;
    }
}
#endif

/* By how many of its standard deviations the observations moved `prior`, to `mean`. */
static $real pull(const prediction *prior, const $real *mean)
{
    $real moves[M];
    $real most = 0.0$f;
    for (int i = 0; i < M; i++) {
        moves[i] = mean[i] - prior->mean[i];
    }
    for (int i = 0; prior->exists && (i < M); i++) {
        $real move = moves[i];
#if ${NAME}_NUM_ERRORS < ${NAME}_NUM_STATES
        if (((i + 3) < M) && (axes[i] < 0)) {
            turn_between(&moves[i + 1], &prior->mean[i], &mean[i]);
            move = 0.0$f;
        }
#endif
        if (turns[i] > 0.0$f) {
            move -= turns[i] * floor$f((move / turns[i]) + 0.5$f);
        }
        move = fabs$f(move) / (prior->std[i] + ($epsilon * fabs$f(prior->mean[i])) + 1e-30$f);
        most = (move > most) ? move : most;
    }
    return most;
}

/* A filter that takes a jump whole agrees with the same reading afterwards. One that is ruined does not. */
SELDOM static bool is_ruined(const $real *before, const $real *reading, const $real *after)
{
    prediction prior;
    $real spare[S];
    $real again[WIDTH];
    predict(&prior, before, reading, spare);
    if (pull(&prior, after) <= $wild) {
        return false;
    }
    copy(again, reading, WIDTH);
    again[WIDTH - 1] = 0.0$f;
    predict(&prior, after, again, spare);
#ifdef HELD
    $real anew[S]; /* in which a held value counts once more */
    copy(anew, after, S);
    clear(&anew[HELD], HELD_SIZE);
    if (!advance(anew, again, spare)) {
#else
    if (!advance(after, again, spare)) {
#endif
        return true;
    }
    return pull(&prior, spare) > $wild;
}

/* The step, and what is to be made of it. */
static int judged(const $real *before, const $real *reading, $real *after)
{
    if (!advance(before, reading, after)) {
        return ${NAME}_RESULT_NOT_FINITE;
    }
    if (is_calm(before, after)) {
        return ${NAME}_OK;
    }
    return is_ruined(before, reading, after) ? ${NAME}_WILD_READING : ${NAME}_OK;
}

/* After this long step the linearisation means nothing: it is endless, or leaves an angle unknown. */
SELDOM static bool is_lost(const $real *before, const $real *reading, bool has_observations)
{
    prediction prior;
    $real spare[S];
    bool can_start = has_observations;
    bool lost = reading[WIDTH - 1] > ($endless * ${NAME}_DT);
    for (int i = 0; i < M; i++) {
        can_start = can_start || waits[i];
    }
    if (!can_start || (before[RUNNING] == 0.0$f)) {
        return false;
    }
    predict(&prior, before, reading, spare);
#if ${NAME}_HAS_COVARIANCE > 0
    for (int i = 0; i < M; i++) {
        lost = lost || ((turns[i] > 0.0$f) && (prior.std[i] > ($unknown * turns[i])));
    }
#endif
    return lost || !prior.exists;
}

typedef enum { FITTING, UNFIT, NO_START } fit;

/* A new track's first step, into `fresh`. States that do not wait start at their estimates in `kept`, if given. */
SELDOM static fit afresh(const $real *kept, const $real *reading, $real *fresh)
{
    prediction prior;
    $real begun[S];
    $real first[WIDTH];
    copy(first, reading, WIDTH);
    for (int pass = 0; pass < $rounds; pass++) {
        const $real *const source = (pass > 0) ? fresh : kept;
        const bool has_source = source != NULL;
        clear(begun, S);
        for (int i = 0; has_source && (i < M); i++) {
            if ((pass > 0) || (!waits[i] && (source[KNOWN + i] > 0.0$f))) {
                begun[i] = source[i];
                begun[KNOWN + i] = 1.0$f;
            }
        }
        first[WIDTH - 1] = (pass > 0) ? 0.0$f : ${NAME}_DT;
        predict(&prior, begun, first, fresh);
        if (!advance(begun, first, fresh)) {
            return NO_START;
        }
        if (pull(&prior, fresh) <= $agreeing) {
            return FITTING;
        }
    }
    return UNFIT;
}

static fit afresh_if_need_be_plain(const $real *kept, const $real *reading, $real *fresh)
{
    const fit start = afresh(kept, reading, fresh);
    if ((start == NO_START) && (kept != NULL)) {
        return afresh(NULL, reading, fresh);
    }
    return start;
}

static bool has_suspects(const ${name}_state *state)
{
    int found = 0;
    for (int i = 0; i < N; i++) {
        found += (state->suspects[i] != 0u) ? 1 : 0;
    }
    return found > 0;
}

static bool has_observations(const $real *reading)
{
    int found = 0;
    for (int i = 0; i < N; i++) {
        found += (isnan(reading[i]) == 0) ? 1 : 0;
    }
    return found > 0;
}

/* A sensor that agrees says nothing for the others. */
static void after_accepted(${name}_state *state, const $real *reading)
{
    if (state->refusals > 0) {
        for (int i = 0; i < N; i++) {
            state->suspects[i] = (isnan(reading[i]) == 0) ? 0u : state->suspects[i];
        }
        if (!has_suspects(state)) {
            end_refusals(state);
        }
    }
}

static void after_misfit(${name}_state *state, const $real *reading)
{
    state->refusals += (state->refusals < ${NAME}_PATIENCE) ? 1 : 0;
    state->lag = 0.0$f;
    for (int i = 0; i < N; i++) {
        state->suspects[i] = (isnan(reading[i]) == 0) ? 1u : 0u;
    }
}

/* Only a clock that counts on, well behind the track's, lengthens the run: a few readings may come again.
 * Returns whether it has. */
static bool after_old(${name}_state *state, $real lag)
{
    const bool has_last = state->lag > 0.0$f;
    const int length = (has_last && (lag > (state->lag + $buffered))) ? 0 : state->refusals;
    if ((lag <= ($max_delay + $buffered)) || ((length > 0) && has_last && (state->lag <= lag) && (lag < $coarse_lag))) {
        return false;
    }
    end_refusals(state);
    state->refusals = length + ((length < ${NAME}_PATIENCE) ? 1 : 0);
    state->lag = lag;
    return true;
}

/* Ends every step. If its `status` is OK, the track takes the values in `next`. */
static void conclude(${name}_state *state, int status, bool is_fresh, const $real *next)
{
    bool is_healthy = (state->refusals < 2) || !has_suspects(state);
    if (status == ${NAME}_OK) {
        bool restarts = is_fresh;
#ifdef SCORE
        restarts = restarts || (next[RESTARTS] > state->values[RESTARTS]);
#endif
        state->restarted = 0;
        if (restarts) {
            state->restarted = 1;
        }
        copy(state->values, next, S);
    }
#ifdef SCORE
    is_healthy = is_healthy && (state->values[SCORE] <= $healthy);
#endif
    state->healthy = 0;
    if (is_healthy) {
        state->healthy = 1;
    }
}

/* A step that is not put back in time, into `next`. `is_fresh` is set if these rules start the track afresh. */
static int step_on(${name}_state *state, const $real *reading, $real *next, bool *is_fresh, $real *estimate, $real *covariance)
{
    const $real *const old = state->values;
    const bool is_old = reading[WIDTH - 1] < 0.0$f;
    const bool is_long = reading[WIDTH - 1] > ($long * ${NAME}_DT);
    int status = ${NAME}_BAD_READING;
    if (!is_old) {
        status = judged(old, reading, next);
    }
    if (status == ${NAME}_OK) {
        read_out(next, estimate, covariance);
        if (is_long) {
            *is_fresh = is_lost(old, reading, has_observations(reading));
        }
        if (*is_fresh) {
            *is_fresh = afresh_if_need_be_plain(old, reading, next) != NO_START;
            if (!*is_fresh) {
                (void)advance(old, reading, next);
            }
            /* If this reading cannot start the track, its estimate is the last that the old one gives. */
            if (has_started(next)) {
                read_out(next, estimate, covariance);
            }
        }
        if (*is_fresh) {
            end_refusals(state);
        }
        after_accepted(state, reading);
    } else {
        fit start = NO_START;
        bool counts = true;
        if (is_old) {
            counts = after_old(state, -reading[WIDTH - 1]);
        } else {
            after_misfit(state, reading);
        }
        if (counts && (state->refusals >= ${NAME}_PATIENCE)) {
            start = afresh_if_need_be_plain((is_old || is_long) ? old : NULL, reading, next);
        }
        if ((start == NO_START) || ((status == ${NAME}_WILD_READING) && (next[RUNNING] == 0.0$f))) {
            return status;
        }
        if ((start == UNFIT) && (status == ${NAME}_WILD_READING)) {
            (void)advance(old, reading, next); /* no start suits the reading, so the filter must find its own way */
        } else {
            end_refusals(state);
        }
        *is_fresh = true;
        read_out(next, estimate, covariance);
    }
    return ${NAME}_OK;
}
