# Built from the root of the repository; see compose.yaml.
FROM dolfinx/lab:v0.11.0

COPY . /opt/kirchfrac
RUN pip install --no-cache-dir "/opt/kirchfrac[demos]"

WORKDIR /root/demos
RUN cp /opt/kirchfrac/demos/*.py /opt/kirchfrac/demos/*.toml . && jupytext --to ipynb *.py

# The base image's entry point starts JupyterLab on port 8888, and prints an address with its token.
EXPOSE 8888
