int ${name}_step(${name}_state *state, const $real *reading, $real *estimate, $real *covariance)
{
    $real next[S];
    int status = ${NAME}_BAD_READING;
    if (!has_infinity(reading)) {
        status = step_on(state, reading, next, estimate, covariance);
    }
    if (status == ${NAME}_OK) {
        copy(state->values, next, S);
    }
    return status;
}
