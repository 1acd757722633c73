/* The rules of the Python runtime, for a reading that would ruin a track and a track that no reading fits. */
static const $real turns[M] = {$turns}; /* 0 for a state that is no angle and no rotation */
static const unsigned char waits[M] = {$waits}; /* its start reads observations */

static void copy($real *to, const $real *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static $real spread(const $real *values, int i)
{
    const int k = axes[i + (axes[i] < 0)];
    return ${NAME}_HAS_COVARIANCE ? sqrt$f(fabs$f(values[TRIANGLE + k * E - k * (k - 1) / 2])) : $plain_spread;
}

static int is_calm(const $real *before, const $real *after)
{
    int calm = 1;
    for (int i = 0; i < M; i++) calm &= fabs$f(after[i] - before[i]) <= $wild * spread(after, i);
    return calm;
}

/* The step with no observations. Returns 0 if the track has no prediction. */
static int predict(const $real *before, const $real *reading, $real *prior)
{
    $real blank[WIDTH];
    for (int i = 0; i < WIDTH; i++) blank[i] = i < N ? ($real)NAN : reading[i];
    return advance(before, blank, prior) == ${NAME}_OK && prior[RUNNING] != 0.0$f;
}

#if ${NAME}_NUM_ERRORS < ${NAME}_NUM_STATES
/* The rotation vector that leads from one quaternion to another. It replaces the x, y and z of `from`. */
static void turn_between($real *from, const $real *to)
{
    $real axis[3], w = from[0] * to[0], length = 0.0$f;
    for (int i = 1; i < 4; i++) {
        const int j = i % 3 + 1, k = j % 3 + 1;
        axis[i - 1] = from[0] * to[i] - to[0] * from[i] - from[j] * to[k] + from[k] * to[j];
        w += from[i] * to[i];
        length += axis[i - 1] * axis[i - 1];
    }
    length = sqrt$f(length) + 1e-30$f;
    for (int i = 0; i < 3; i++) from[i + 1] = axis[i] / length * 2.0$f * atan2$f(length, fabs$f(w));
}
#endif

/* How many of its standard deviations the observations moved the prediction, to `mean`. `spare` may be `before`. */
static $real pull(const $real *before, const $real *reading, const $real *mean, $real *spare)
{
    $real most = 0.0$f;
    int turned_until = 0;
    if (!predict(before, reading, spare)) return most;
    for (int i = 0; i < M; i++) {
        $real move = i < turned_until ? spare[i] : mean[i] - spare[i];
#if ${NAME}_NUM_ERRORS < ${NAME}_NUM_STATES
        if (i + 3 < M && axes[i] < 0) {
            turn_between(spare + i, mean + i);
            turned_until = i + 4;
            continue;
        }
#endif
        if (turns[i] > 0.0$f) move -= turns[i] * floor$f(move / turns[i] + 0.5$f);
        move = fabs$f(move) / (spread(spare, i) + $epsilon * fabs$f(spare[i]) + 1e-30$f);
        most = move > most ? move : most;
    }
    return most;
}

/* A filter that takes a jump whole agrees with the same reading afterwards. One that is ruined does not. */
static int is_wild(const $real *before, const $real *reading, const $real *after, $real *spare)
{
    $real again[WIDTH], mean[M];
    if (is_calm(before, after) || pull(before, reading, after, spare) <= $wild) return 0;
    copy(again, reading, WIDTH);
    again[WIDTH - 1] = 0.0$f;
    if (advance(after, again, spare) != ${NAME}_OK) return 1;
    copy(mean, spare, M);
    return pull(after, again, mean, spare) > $wild;
}

/* After this long step the linearisation means nothing: it is endless, or leaves an angle unknown. */
static int is_lost(const $real *before, const $real *reading, int has_observations, $real *spare)
{
    int can_start = has_observations, lost = 0;
    for (int i = 0; i < M; i++) can_start |= waits[i];
    if (!can_start || before[RUNNING] == 0.0$f) return 0;
    if (reading[WIDTH - 1] > $endless * ${NAME}_DT || !predict(before, reading, spare)) return 1;
    for (int i = 0; ${NAME}_HAS_COVARIANCE && i < M; i++) lost |= turns[i] > 0.0$f && spread(spare, i) > $lost * turns[i];
    return lost;
}

enum { FITTING, UNFIT, NO_START };

/* A new track's first step, into `fresh`. States that do not wait start at their estimates in `kept`, if given. */
static int afresh(const $real *kept, const $real *reading, $real *fresh, $real *spare)
{
    $real first[WIDTH];
    copy(first, reading, WIDTH);
    for (int pass = 0; pass < $rounds; pass++) {
        for (int i = 0; i < S; i++) spare[i] = 0.0$f;
        for (int i = 0; i < M; i++) {
            if (pass > 0 || (kept && !waits[i] && kept[KNOWN + i] > 0.0$f)) {
                spare[i] = pass > 0 ? fresh[i] : kept[i];
                spare[KNOWN + i] = 1.0$f;
            }
        }
        first[WIDTH - 1] = pass > 0 ? 0.0$f : ${NAME}_DT;
        if (advance(spare, first, fresh) != ${NAME}_OK) return NO_START;
        if (pull(spare, first, fresh, spare) <= $agreeing) return FITTING;
    }
    return UNFIT;
}

static int afresh_if_need_be_plain(const $real *kept, const $real *reading, $real *fresh, $real *spare)
{
    const int start = afresh(kept, reading, fresh, spare);
    return start == NO_START && kept ? afresh((const $real *)0, reading, fresh, spare) : start;
}

int ${name}_step(${name}_state *state, const $real *reading, $real *estimate, $real *covariance)
{
    $real *const old = state->values, next[S], spare[S];
    const int is_old = reading[WIDTH - 1] < 0.0$f, is_long = reading[WIDTH - 1] > $long * ${NAME}_DT;
    int status, start, has_observations = 0, suspects = 0;
    if (has_infinity(reading)) return ${NAME}_BAD_READING;
    status = is_old ? ${NAME}_BAD_READING : advance(old, reading, next);
    if (status == ${NAME}_OK && is_wild(old, reading, next, spare)) status = ${NAME}_WILD_READING;
    for (int i = 0; i < N; i++) {
        const int is_present = !isnan(reading[i]);
        state->suspects[i] = (unsigned char)(status == ${NAME}_OK ? state->suspects[i] && !is_present : is_present && !is_old);
        has_observations |= is_present;
        suspects |= state->suspects[i];
    }

    if (status == ${NAME}_OK) {
        read_out(next, estimate, covariance);
        state->restarted = is_long && is_lost(old, reading, has_observations, spare);
        if (state->restarted && afresh_if_need_be_plain(old, reading, next, spare) == NO_START) {
            state->restarted = 0;
            (void)advance(old, reading, next);
        }
        /* If this reading cannot start the track, its estimate is the last that the old one gives. */
        if (state->restarted && next[RUNNING] != 0.0$f) read_out(next, estimate, covariance);
        if (state->restarted || !suspects) state->refusals = 0;
        copy(old, next, S);
        return status;
    }

    if (state->refusals < ${NAME}_PATIENCE) state->refusals++;
    if (state->refusals < ${NAME}_PATIENCE) return status;
    start = afresh_if_need_be_plain(is_old || is_long ? old : (const $real *)0, reading, next, spare);
    if (start == NO_START || (status == ${NAME}_WILD_READING && next[RUNNING] == 0.0$f)) return status;
    if (start == UNFIT && status == ${NAME}_WILD_READING) {
        (void)advance(old, reading, next); /* no start suits the reading, so the filter must find its own way */
    } else {
        state->refusals = 0;
    }
    state->restarted = 1;
    copy(old, next, S);
    read_out(old, estimate, covariance);
    return ${NAME}_OK;
}
