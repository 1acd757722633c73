/* Starts a Cortex-M4F, runs model_selftest, and prints its result and the RAM that was touched. */
#include <stdint.h>

int model_selftest(void);
void reset(void);
extern uint32_t data_start[], data_end[], data_load[], bss_end[], stack_top[];

enum { WRITE_CHARACTER = 0x03, EXIT = 0x18, APPLICATION_EXIT = 0x20026, PAINT = 0x5A5A5A5A };

static void semihost(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number)
{
    for (uint32_t place = 10000; place; place /= 10) {
        const char digit = (char)('0' + number / place % 10);
        semihost(WRITE_CHARACTER, (uintptr_t)&digit);
    }
    semihost(WRITE_CHARACTER, (uintptr_t)"\n");
}

static void fault(void) { semihost(EXIT, 0); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};

void reset(void)
{
    volatile uint32_t *word, *stack;
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb; isb; mov %0, sp" : "=r"(stack));
    for (word = data_start; word < data_end; word++) *word = data_load[word - data_start];
    for (; word < bss_end; word++) *word = 0;
    for (; word < stack; word++) *word = PAINT;
    print((uint32_t)model_selftest());
    for (word = bss_end; *word == PAINT; word++) {
    }
    print(4 * (uint32_t)((bss_end - data_start) + (stack_top - word)));
    semihost(EXIT, APPLICATION_EXIT);
}
