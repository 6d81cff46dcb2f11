services:
  lab:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: kirchfrac
    init: true
    shm_size: 1gb  # MPI passes messages through shared memory
    ports:
      - "127.0.0.1:8888:8888"
    volumes:
      - work:/root/demos/work  # what is saved here outlives the container

volumes:
  work:
