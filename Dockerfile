FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/kalmanrt
RUN /opt/kalmanrt/bin/pip install --no-cache-dir --quiet "/source[serve]"

# Only this stage has a compiler. With --target, a library runs on any processor of the kind, and not just on the builder's.
FROM build AS libraries
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends gcc libc6-dev
RUN mkdir /opt/models
RUN for model in $(find /source/runtime/kalmanrt/bundled /source/deploy -name '*.onnx'); do /opt/kalmanrt/bin/kalmanrt export "$model" --target "$(gcc -dumpmachine)" -o "/opt/models/$(basename "$model" .onnx).so" || exit; done

FROM python:3.11-slim
COPY --from=build /opt/kalmanrt /opt/kalmanrt
COPY --from=libraries /opt/models /opt/models
RUN useradd --system --uid 10001 kalmanrt && install -d -o kalmanrt /data
USER 10001
WORKDIR /data
ENV KALMANRT_HOST=0.0.0.0
ENV KALMANRT_PORT=8000
ENV KALMANRT_MODELS=/opt/models
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=3s CMD ["/opt/kalmanrt/bin/python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['KALMANRT_PORT'])); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["/opt/kalmanrt/bin/kalmanrt", "serve"]
