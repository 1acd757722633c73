# kalmanrt export car.onnx --format c -o car_c
# make MODEL_DIR=/path/to/car_c
MODEL_DIR ?= model
MODEL ?= $(basename $(notdir $(firstword $(wildcard $(MODEL_DIR)/*.h))))
CFLAGS ?= -O3 -Wall -Wextra
UPPER := $(shell echo '$(MODEL)' | tr a-z A-Z)

ifeq ($(MODEL),)
$(error No model in $(MODEL_DIR). Run: kalmanrt export MODEL.onnx --format c -o $(MODEL_DIR))
endif

loop: loop.c $(MODEL_DIR)/$(MODEL).c $(MODEL_DIR)/$(MODEL).h
	$(CC) -std=c99 $(CFLAGS) -I$(MODEL_DIR) -DMODEL=$(MODEL) -DMODEL_UPPER=$(UPPER) $(filter %.c,$^) -lm -o $@
