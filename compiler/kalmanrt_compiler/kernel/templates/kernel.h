/* What a step's tables are. They are generated, and scan.c runs them. */
#include <stdint.h>

typedef struct {
    uint32_t count;
    const uint32_t *at;
} table;

typedef struct {
    uint32_t slots;
    table code, inputs, outputs, weight_slots, weight_places, constant_slots;
    const double *constants;
} program;

/* forward:  carry, row -> next carry, outputs
 * backward: carry, row, gradients of the next carry and of the outputs -> gradients of the carry, of the row's free
 *           places and of `scalars`, then for each of `layers` its inputs and the gradient of its outputs */
extern const program forward, backward;
extern const table sizes;   /* of the carry, a row, the outputs, and a row's free places */
extern const table scalars; /* the places of the free weights that are in no layer */
extern const table layers;  /* six numbers for each: see `layer` */
