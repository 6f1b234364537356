"""The baseline for JSON ingestion: a FastAPI route that validates updates, and keeps nothing."""

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Updates(BaseModel):
    updates: list[tuple[tuple[int, int], float]]


@app.post("/updates")
async def validate(body: Updates) -> dict[str, int]:
    return {"applied": len(body.updates)}
