int ${name}_step(${name}_state *state, const $real *reading, $real *estimate, $real *covariance)
{
    $real next[S];
    bool is_fresh = false;
    int status = ${NAME}_BAD_READING;
    if (!has_infinity(reading)) {
        status = step_on(state, reading, next, &is_fresh, estimate, covariance);
        conclude(state, status, is_fresh, next);
    }
    return status;
}
